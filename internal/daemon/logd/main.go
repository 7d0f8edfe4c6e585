package logd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/resume"
	"github.com/seinit/seinit/pkg/property"
)

const (
	dir = "/data/misc/logd"
	// readyProperty is set by logd.rc once dir exists with its label.
	readyProperty = "logd.storage_ready"

	defaultKiB, leastKiB, mostKiB = 1024, 64, 256 << 10
)

// Main runs the daemon as init starts it, and returns its exit status.
func Main(args []string) int {
	footprint.PaceGC()
	// Standard error leads back here, and so is of no use to a logd that cannot start.
	log := klog.New("logd", os.Stderr)
	if fd := inherited("ANDROID_FILE__dev_kmsg"); fd >= 0 {
		log = klog.On("logd", fd)
	}
	if err := start(log, args); err != nil {
		log.Error(err)
		return 1
	}
	return 0
}

// inherited returns the descriptor that init has named in a variable, or -1.
func inherited(variable string) int {
	fd, err := strconv.Atoi(os.Getenv(variable))
	if err != nil {
		return -1
	}
	return fd
}

func start(log *klog.Logger, args []string) (err error) {
	kib := defaultKiB
	if len(args) > 0 {
		if kib, err = strconv.Atoi(args[0]); err != nil || len(args) > 1 || kib < leastKiB || kib > mostKiB {
			return fmt.Errorf("usage: logd [KIB], where KIB is from %d to %d", leastKiB, mostKiB)
		}
	}
	var props property.Client
	// What cannot be read counts as unset.
	is := func(name string) bool { value, _ := props.Get(name); return value == "1" }
	c := config{
		Log: log, Size: kib << 10, Debug: is("ro.debuggable"), Worked: footprint.TrimSoon,
		Write: inherited("ANDROID_SOCKET_" + logwire.WriteSocket), Read: inherited("ANDROID_SOCKET_" + logwire.ReadSocket),
		Control: inherited("ANDROID_SOCKET_" + logwire.ControlSocket), Relay: inherited("SEINIT_OUTPUT"), Kmsg: inherited("ANDROID_FILE__dev_kmsg"),
		Dir: dir, DirReady: is(readyProperty), WaitForDir: func(ctx context.Context) error { return props.Wait(ctx, readyProperty, "1") },
	}
	if min(c.Write, c.Read, c.Control) < 0 {
		return errors.New("only init can start logd, with the sockets of logd.rc; to read the log, run logcat")
	}
	id, err := resume.BootName(props.Get)
	if err != nil {
		return err
	}
	c.BootID = id
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	return run(ctx, c)
}
