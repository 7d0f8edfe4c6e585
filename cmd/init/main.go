// Command init is PID 1. Called as ueventd, it is ueventd, and it is also modprobe. See docs/architecture.md.
//
// The runtime would read cgroup files to count processors, which no policy allows.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0
package main

import (
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/pid1/boot"
	"github.com/seinit/seinit/internal/pid1/subcontext"
	"github.com/seinit/seinit/internal/ueventd"
)

func main() {
	switch {
	case filepath.Base(os.Args[0]) == "ueventd":
		os.Exit(ueventd.Main())
	case len(os.Args) > 2 && os.Args[1] == "modprobe" && os.Getpid() != 1:
		// /system/bin/modprobe is a #! line, so its own path comes before the arguments.
		os.Exit(ueventd.Modprobe(os.Args[3:]))
	case len(os.Args) > 1 && os.Args[1] == subcontext.Argument && os.Getppid() == 1:
		os.Exit(subcontext.Main(os.Args[2:]))
	}
	os.Exit(boot.Main(os.Args[1:]))
}
