// Command logd keeps the system's log. init starts it; see docs/logging.md.
//
// The runtime would read cgroup files to count processors, again and again.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0
package main

import (
	"os"

	"github.com/seinit/seinit/internal/daemon/logd"
)

func main() { os.Exit(logd.Main(os.Args[1:])) }
