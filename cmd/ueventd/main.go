// Command ueventd makes device nodes. init starts it; see docs/ueventd.md.
//
// The runtime would read cgroup files to count processors, which no policy allows.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0
package main

import (
	"os"

	"github.com/seinit/seinit/internal/ueventd"
)

func main() { os.Exit(ueventd.Main()) }
