// Package boot is PID 1 from top to bottom: one short function per stage, which
// wire the other packages together.
package boot

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/firststage"
	"github.com/seinit/seinit/internal/pid1/signals"
	"github.com/seinit/seinit/internal/pid1/slot"
)

// The arguments that name the later stages. Android's own first stage passes the first.
const (
	selinuxSetupArg = "selinux_setup"
	secondStageArg  = "second_stage"
)

// Main runs the stage that args name. In PID 1 it does not return.
func Main(args []string) int {
	if os.Getpid() != 1 {
		fmt.Fprintf(os.Stderr, "init: only the kernel may start init, as process 1; this is process %d. Nothing was changed.\n", os.Getpid())
		return 1
	}
	started := timeline.Now()
	signals.Shield()
	footprint.SlowSysmon()
	s := &system{kernel: linux{}}
	var stage string
	var mountErr error
	if len(args) > 0 && (args[0] == selinuxSetupArg || args[0] == secondStageArg) {
		stage = args[0]
	} else {
		s.prefetcher.Begin()
		mountErr = firststage.MountKernel()
	}
	s.log, s.params = klog.Open("init"), bootparams.Read()
	s.slot = slot.New(s.log, s.params)
	redirectStdio()
	s.fatal(s.log.Guard("the boot", func() error {
		s.profile = release.Detect(s.root)
		switch {
		case mountErr != nil:
			return mountErr
		case stage == secondStageArg:
			return s.secondStage(started)
		case stage == selinuxSetupArg:
			return s.selinuxSetup()
		}
		return s.firstStage(started)
	}))
	return 1
}

// redirectStdio lets go of the console, which may block, and sends the last
// words of Go's runtime to the kernel log.
func redirectStdio() {
	redirect := func(name string, flags int, targets ...int) {
		fd, err := unix.Open(name, flags|unix.O_CLOEXEC, 0)
		if err != nil {
			return
		}
		for _, target := range targets {
			_ = unix.Dup3(fd, target, 0)
		}
		_ = unix.Close(fd)
	}
	redirect(os.DevNull, unix.O_RDWR, 0, 1)
	redirect("/dev/kmsg", unix.O_WRONLY, 2)
}
