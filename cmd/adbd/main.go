// The runtime would look for CPU limits in cgroup files, which policy denies.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0

// Command adbd serves the adb client, over TCP and USB.
package main

import (
	"log"
	"os"
	"runtime"
	"syscall"

	"github.com/seinit/seinit/internal/daemon/adbd"
)

func main() {
	log.SetFlags(0)
	// Init's is stricter. Children inherit this one, and so make files that daemons can read.
	syscall.Umask(0o022)
	var err error
	switch {
	case len(os.Args) == 1:
		runtime.GOMAXPROCS(1) // handing each packet to another thread costs more than it gains
		err = adbd.Run(log.Default())
	case len(os.Args) == 2 && os.Args[1] == adbd.FilesArgument:
		err = adbd.ServeFiles()
	default:
		log.Fatal("usage: adbd\nServe the adb client. Init starts it in an image that was built with --adb-key.")
	}
	if err != nil {
		log.Fatal(err)
	}
}
