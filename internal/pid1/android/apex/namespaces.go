package apex

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/klog"
)

// Namespaces are the two views of /apex and /linkerconfig on a system whose APEXes
// can be updated. What starts before /data is mounted keeps the bootstrap view, with
// the APEXes of the read-only partitions. All other mounts are shared.
//
// A mount namespace belongs to a thread, and Go moves work between its threads. So
// all of init's stay in the default one, and work that needs the other gets a thread
// of its own. A nil Namespaces stands for a system with only one.
type Namespaces struct {
	log               *klog.Logger
	profile           release.Profile
	bootstrap, normal int         // descriptors
	entered           atomic.Bool // enter_default_mount_ns has run
	ready             atomic.Bool // and the default namespace has its linker configuration

	mu    sync.Mutex
	early map[string]bool // the services that stay in the bootstrap namespace
	idle  []thread        // none is ever ended, which would use up the spare threads of init
}

// Split makes the bootstrap namespace. Every mount but /apex and /linkerconfig must be shared by now.
func Split(log *klog.Logger, profile release.Profile) (n *Namespaces, err error) {
	n = &Namespaces{log: log, profile: profile, early: map[string]bool{}}
	open := func() (int, error) { return unix.Open("/proc/thread-self/ns/mnt", unix.O_RDONLY|unix.O_CLOEXEC, 0) }
	n.idle = []thread{newThread(log)}
	err = n.idle[0].run(log, func() (err error) {
		if n.normal, err = open(); err == nil {
			err = unix.Unshare(unix.CLONE_NEWNS)
		}
		if err == nil {
			n.bootstrap, err = open()
		}
		if err == nil && profile.Has(release.BootstrapAPEXDir) && exists(bootstrapDir) {
			err = unix.Mount(bootstrapDir, Dir, "", unix.MS_BIND|unix.MS_REC, "")
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return n, nil
}

// Within runs f in the bootstrap namespace if asked, and else as it is.
func (n *Namespaces) Within(bootstrap bool, f func() error) (err error) {
	if !bootstrap {
		return f()
	}
	var t thread
	n.mu.Lock()
	if last := len(n.idle) - 1; last >= 0 {
		t, n.idle = n.idle[last], n.idle[:last]
	}
	n.mu.Unlock()
	if t == nil {
		t = newThread(n.log)
	}
	err = t.run(n.log, func() error {
		// The kernel moves no thread that shares its root folder with others.
		if err := errors.Join(unix.Unshare(unix.CLONE_FS), unix.Setns(n.bootstrap, unix.CLONE_NEWNS)); err != nil {
			return fmt.Errorf("cannot enter the bootstrap mount namespace: %w", err)
		}
		return f()
	})
	n.mu.Lock()
	defer n.mu.Unlock()
	n.idle = append(n.idle, t)
	return err
}

// Early reports whether init's own commands still run in the bootstrap namespace.
func (n *Namespaces) Early() bool { return n != nil && !n.entered.Load() }

// EnterDefault is enter_default_mount_ns. The caller runs Within(Early()), and goes on in the default namespace.
func (n *Namespaces) EnterDefault() error {
	if n.Early() {
		if err := unix.Setns(n.normal, unix.CLONE_NEWNS); err != nil {
			return os.NewSyscallError("setns", err)
		}
		n.entered.Store(true)
	}
	if own := linkerDir + "/default"; exists(own) {
		return os.NewSyscallError("mount "+own, unix.Mount(own, linkerDir, "", unix.MS_BIND|unix.MS_REC, ""))
	}
	return nil
}

// LinkerConfigured follows each run of linkerconfig.
func (n *Namespaces) LinkerConfigured() {
	if n != nil && !n.Early() {
		n.ready.Store(true)
	}
}

// Place reports whether a service that starts now belongs in the bootstrap namespace.
func (n *Namespaces) Place(def *rc.Service, temporary bool) (bootstrap bool) {
	switch {
	case n == nil:
		return false
	case n.profile.Has(release.BootstrapUntilRuntime):
		bootstrap = !exists(Dir + "/com.android.runtime")
	case n.profile.Has(release.BootstrapUntilART):
		bootstrap = !exists(Dir+"/com.android.runtime") || !exists(Dir+"/com.android.art")
	case def.Name == "ueventd" || def.Name == "vendor_init": // they read firmware and files from APEXes
		return false
	case n.profile.Has(release.ServiceManagersUpdate) && (def.Name == "servicemanager" || def.Name == "hwservicemanager"):
		return false
	default:
		bootstrap = !n.ready.Load() && def.Args[0] != Daemon
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if bootstrap && !temporary {
		n.early[def.Name] = true
	}
	return bootstrap || n.early[def.Name] || n.Early()
}

// Updatable reports whether a service runs with the APEXes that an update may have replaced.
func (n *Namespaces) Updatable(name string) bool {
	if n == nil {
		return false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return !n.early[name]
}
