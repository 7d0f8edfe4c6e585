// Package labels holds the file_contexts that are in force in init.
package labels

import (
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/selinux/app"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/tree"
)

// A Labeller relabels files by them.
type Labeller struct {
	Log  *klog.Logger
	Root tree.Root
	// Enabled says that a policy is loaded.
	Enabled bool

	contexts atomic.Pointer[label.Contexts]
}

// Contexts returns nil unless l is enabled.
func (l *Labeller) Contexts() *label.Contexts { return l.contexts.Load() }

// Load is for the boot, and for after a policy update.
func (l *Labeller) Load() {
	if l.Enabled {
		contexts, problems := label.Load(l.Root)
		l.Log.Problems(problems)
		l.contexts.Store(contexts)
	}
}

// RelabelDev labels what the first stage has left in /dev, and marks the boot as under way there.
func (l *Labeller) RelabelDev(profile release.Profile) {
	if l.Enabled {
		if profile.Has(release.UeventdMakesNull) && l.Root.Exists("/init.rc") {
			// An old policy lets neither init relabel these nor ueventd replace them.
			_, _ = unix.Unlink(os.DevNull), unix.Unlink("/dev/ptmx") // absent after Android's own first stage
		}
		// Android's rule for all of /dev also matches /dev/pts, which its init leaves alone.
		l.Log.Check("relabel all of /dev", restorecon.Restore(l.contexts.Load(), "/dev", restorecon.Options{Recursive: true, SkipMounts: true}))
	}
	// While this file exists, ueventd holds back requests for firmware that it cannot find yet.
	// It comes after the relabelling, which Android's policy would refuse it.
	l.Log.Check("create /dev/.booting", os.WriteFile("/dev/.booting", nil, 0))
}

// Relabel labels all at and below a path.
func (l *Labeller) Relabel(path string) error {
	if !l.Enabled {
		return nil
	}
	return restorecon.Restore(l.contexts.Load(), path, restorecon.Options{Recursive: true, App: app.DataLabels(l.Root)})
}
