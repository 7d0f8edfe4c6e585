// The runtime would look for CPU limits in cgroup files, which policy denies.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0

// Command modprobe loads modules of the image, with those that they depend on.
// The kernel runs it as "modprobe -q -- NAME" when it needs a driver.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"

	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/modules"
)

func main() {
	quiet := flag.Bool("q", false, "say nothing of a module that the image lacks")
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: modprobe [-q] NAME...\nLoad modules of the image, by name or alias. Their options come from modules.options.")
	}
	if flag.Parse(); flag.NArg() == 0 {
		flag.Usage()
		os.Exit(2)
	}
	// The device tree's parameters name no modules.
	cmdline, _ := os.ReadFile("/proc/cmdline")
	log, status := klog.Open("modprobe"), 0
	loader := modules.Open(log, bootparams.Params{Cmdline: bootparams.ParseCmdline(string(cmdline))}, packetcontexts.ModuleDir, "/odm/lib/modules", "/vendor/lib/modules")
	for _, name := range flag.Args() {
		err := loader.Load(name)
		if err == nil {
			continue
		}
		status = 1
		if !*quiet {
			fmt.Fprintln(os.Stderr, "modprobe:", err)
		} else if !errors.Is(err, modules.ErrUnknown) && !errors.Is(err, modules.ErrBlocked) {
			log.Errorf("%v", err) // the kernel gives its helper no standard error
		}
	}
	os.Exit(status)
}
