// The runtime would look for CPU limits in cgroup files, which policy denies.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0

// Command remount makes the partitions of a debug image writable.
package main

import (
	"fmt"
	"log"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/daemon/remount"
	"github.com/seinit/seinit/internal/format/syncwire"
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("remount: ")
	var err error
	switch args := strings.Join(os.Args[1:], " "); {
	// With -R Android's reboots first if it must, which ours never has to.
	case args != "" && args != "-R" && args != syncwire.SyncArgument:
		log.Fatal("usage: remount\nMake /, /system and /vendor writable until the next boot.")
	case os.Getuid() != 0:
		log.Fatal(`Not running as root. Try "adb root" first.`)
	case args == syncwire.SyncArgument:
		// When the host goes, the end of the input says so, and what was staged is removed.
		signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
		err = (&remount.Agent{System: &remount.Device{}}).Serve(os.Stdin, os.Stdout)
	default:
		if err = remount.Writable(); err == nil {
			fmt.Println("remount succeeded")
		}
	}
	if err != nil {
		log.Fatal(err)
	}
}
