package ueventd

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/modules"
)

// Modprobe loads modules of the image, with those that they depend on. The
// kernel runs it as "modprobe -q -- NAME" when it needs a driver.
func Modprobe(names []string) (status int) {
	take := func(option string) (found bool) {
		if found = len(names) > 0 && names[0] == option; found {
			names = names[1:]
		}
		return found
	}
	quiet := take("-q")
	if !take("--") && slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, "-") }) || len(names) == 0 {
		fmt.Fprintln(os.Stderr, "usage: modprobe [-q] NAME...\n"+
			"Load modules of the image, by name or alias. Their options come from modules.options.\n"+
			"With -q, say nothing of a module that the image lacks.")
		return 2
	}
	// The device tree's parameters name no modules.
	cmdline, _ := os.ReadFile("/proc/cmdline")
	log := klog.Open("modprobe")
	loader := modules.Open(log, bootparams.Params{Cmdline: bootparams.ParseCmdline(string(cmdline))}, packetcontexts.ModuleDir, "/odm/lib/modules", "/vendor/lib/modules")
	for _, name := range names {
		err := loader.Load(name)
		if err == nil {
			continue
		}
		status = 1
		if !quiet {
			fmt.Fprintln(os.Stderr, "modprobe:", err)
		} else if !errors.Is(err, modules.ErrUnknown) && !errors.Is(err, modules.ErrBlocked) {
			log.Errorf("%v", err) // the kernel gives its helper no standard error
		}
	}
	return status
}
