package boot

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

// A labeller holds the file_contexts in force.
type labeller struct {
	log      *klog.Logger
	root     tree.Root
	enabled  bool                           // a policy is loaded
	contexts atomic.Pointer[label.Contexts] // nil unless it is enabled
}

// load is for the boot, and for after a policy update.
func (l *labeller) load() {
	if l.enabled {
		contexts, problems := label.Load(l.root)
		l.log.Problems(problems)
		l.contexts.Store(contexts)
	}
}

func (l *labeller) relabelDev(profile release.Profile) {
	if l.enabled {
		if profile.Has(release.UeventdMakesNull) && l.root.Exists("/init.rc") {
			// An old policy lets neither init relabel these nor ueventd replace them.
			_, _ = unix.Unlink(os.DevNull), unix.Unlink("/dev/ptmx") // absent after Android's own first stage
		}
		// Android's rule for all of /dev also matches /dev/pts, which its init leaves alone.
		l.log.Check("relabel all of /dev", restorecon.Restore(l.contexts.Load(), "/dev", restorecon.Options{Recursive: true, SkipMounts: true}))
	}
	// While this file exists, ueventd holds back requests for firmware that it cannot find yet.
	// It comes after the relabelling, which Android's policy would refuse it.
	l.log.Check("create /dev/.booting", os.WriteFile("/dev/.booting", nil, 0))
}

func (l *labeller) relabel(path string) error {
	if !l.enabled {
		return nil
	}
	return restorecon.Restore(l.contexts.Load(), path, restorecon.Options{Recursive: true, App: app.DataLabels(l.root)})
}
