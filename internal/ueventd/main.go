// Package ueventd is ueventd: it gives the devices that the kernel has their nodes,
// links, permissions and labels, and loads their modules and firmware.
package ueventd

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/format/ueventdrc"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/dac"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/modules"
	"github.com/seinit/seinit/internal/linux/uevent"
	"github.com/seinit/seinit/internal/ueventd/devices"
	"github.com/seinit/seinit/internal/ueventd/firmware"
	"github.com/seinit/seinit/pkg/fstab"
	"github.com/seinit/seinit/pkg/property"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	doneFile      = "/dev/.coldboot_done"
	doneProperty  = "ro.cold_boot_done"
	bootingFile   = "/dev/.booting"
	journalFile   = "/dev/.ueventd"
	defaultBuffer = 16 << 20
)

// Main runs ueventd, and returns an exit status only if that fails.
func Main() int {
	if os.Getppid() != 1 || !exists("/dev/socket/property_service") {
		fmt.Fprintln(os.Stderr, "ueventd: only init may start it, as the service ueventd")
		return 1
	}
	unix.Umask(0)
	// Unless the limit is set, Go gives handlers the tiny one with which init started us.
	if files := new(syscall.Rlimit); syscall.Getrlimit(unix.RLIMIT_NOFILE, files) == nil {
		_ = syscall.Setrlimit(unix.RLIMIT_NOFILE, files)
	}
	footprint.SlowSysmon()
	footprint.PaceGC()
	log := klog.Open("ueventd")
	log.Error(log.Guard("ueventd", func() error { return run(log) }))
	return 1
}

// A daemon belongs to the goroutine that calls run, but for its Planner.
type daemon struct {
	devices.Planner
	log        *klog.Logger
	profile    release.Profile
	properties property.Client
	labels     *label.Contexts // nil if SELinux is off
	maker      *devices.Maker
	ledger     *ledger
	socket     *uevent.Socket
	firmware   *firmware.Server
	modules    *moduleQueue // nil unless modalias_handling is enabled
	wake       *waker
}

func run(log *klog.Logger) error {
	begun := time.Now()
	// The socket is opened first, so whatever the listing misses arrives as an event.
	socket, err := uevent.Listen(defaultBuffer)
	if err != nil {
		return err
	}
	restarted, listed := exists(doneFile), make(chan listing, 1)
	if !restarted {
		go func() { listed <- list(log, uevent.Sys) }()
	}
	d, err := newDaemon(log, socket)
	if err != nil {
		return err
	}
	if restarted {
		d.resume()
	} else if err := d.coldboot(begun, listed); err != nil {
		return err
	}
	if err := d.announce(); err != nil {
		return err
	}
	return d.serve()
}

func newDaemon(log *klog.Logger, socket *uevent.Socket) (*daemon, error) {
	wake, err := newWaker()
	if err != nil {
		return nil, err
	}
	d := &daemon{log: log, wake: wake, socket: socket}
	d.ledger = &ledger{log: log, file: journalFile, policy: policyStamp(), devices: map[string]device{}}
	var labels sync.WaitGroup
	labels.Go(func() {
		// Without a policy a context is a bare word, and without SELinux there is none.
		if context, _ := selinux.Context(); strings.Contains(context, ":") {
			var problems source.Problems
			d.labels, problems = label.Load(tree.Device())
			log.Problems(problems)
		}
	})

	if d.profile = release.DetectSystem(tree.Device()); d.profile.Has(release.NoDACReadSearch) {
		d.log.Error(dac.OverrideOnly())
	}
	params := bootparams.Read()
	users, _ := ids.Load(tree.Device()) // init reports their faults
	conf, problems := ueventdrc.Load(tree.Device(), users, d.property)
	log.Problems(problems)
	d.Planner = devices.Planner{Sys: uevent.Sys, Config: conf, Boot: bootDevices(params), BootID: bootID, Removable: d.profile.Own()}
	d.firmware = &firmware.Server{Log: log, Sys: d.Sys, Config: conf, Booting: func() bool { return exists(bootingFile) }}
	if conf.Modalias {
		open := func() *modules.Loader { return modules.Open(log, params, "/odm/lib/modules", "/vendor/lib/modules") }
		d.modules = &moduleQueue{log: log, wake: wake, loader: sync.OnceValue(open)}
	}
	if conf.SocketBuffer != 0 {
		if err := socket.Resize(conf.SocketBuffer); err != nil {
			return nil, err
		}
	}

	labels.Wait()
	d.maker, err = devices.NewMaker(d.labels, d.profile)
	d.ledger.dev = d.maker
	return d, err
}

// property takes one that may not be read as empty.
func (d *daemon) property(name string) string {
	value, _ := d.properties.Get(name)
	return value
}

func bootDevices(params bootparams.Params) *devices.Boot {
	boot := devices.NewBoot(params)
	boot.Inherit(uevent.Sys)
	if boot.Given() {
		return boot
	}
	// Having no fstab, or a faulty one, is for init to report.
	if name := fstab.Find(tree.Device(), params.Get("fstab_suffix"), params.Get("hardware"), params.Get("hardware.platform")); name != "" {
		text, _ := source.ReadFile(name)
		entries, _ := fstab.Parse(name, text)
		var paths []string
		for _, e := range entries {
			paths = append(paths, e.Device)
		}
		boot.Infer(paths)
	}
	return boot
}

func bootID() string {
	id, _ := source.ReadFile("/proc/sys/kernel/random/boot_id") // without it ashmem has one name
	return strings.TrimSpace(id)
}

func exists(name string) bool { return unix.Access(name, unix.F_OK) == nil }
