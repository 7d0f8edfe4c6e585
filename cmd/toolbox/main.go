// The runtime would look for CPU limits in cgroup files, which policy denies.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0

// Command toolbox is the guest's commands, in one multi-call binary.
package main

import (
	"os"

	"github.com/seinit/seinit/internal/instrument/testagent"
	"github.com/seinit/seinit/internal/toolbox"
)

func main() { os.Exit(toolbox.Main(os.Args, testagent.Command)) }
