// The runtime would look for CPU limits in cgroup files, which policy denies.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0

// Command instrument holds the guest programs that seinit lends to an image for
// a rehearsal, an audit or a benchmark. The name of its file says which one it is.
package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/instrument/benchmeter"
	"github.com/seinit/seinit/internal/instrument/handover"
	"github.com/seinit/seinit/internal/instrument/survey"
)

func main() {
	var err error
	name := filepath.Base(os.Args[0])
	switch name {
	case handover.Program:
		err = handover.Run()
	case benchmeter.Program:
		err = benchmeter.Run(os.Stdout, os.Args[1:])
	case survey.Program:
		err = survey.Run(os.Stdout)
	default:
		err = fmt.Errorf("run it as %s, %s or %s", handover.Program, benchmeter.Program, survey.Program)
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
		os.Exit(1)
	}
}
