// Command auditd keeps the kernel's audit records. init starts it; see docs/daemons.md.
//
// The runtime would look for CPU limits in cgroup files, which policy denies.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0
package main

import (
	"os"

	"github.com/seinit/seinit/internal/daemon/auditd"
)

func main() { os.Exit(auditd.Main(os.Args[1:])) }
