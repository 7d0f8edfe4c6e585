// Package android is what init does for Android's own programs: APEXes, lmkd, vold,
// and the mounts and properties that they expect. seinit's own image needs none of
// it, unless an overlay brings such programs or their rc files.
package android

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/android/apex"
	"github.com/seinit/seinit/internal/pid1/android/lmkd"
	"github.com/seinit/seinit/internal/pid1/rcfiles"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/tree"
)

// Properties is the property service.
type Properties interface {
	Get(name string) string
	Set(name, value string) error
}

// System is safe for concurrent use, once its fields are set.
type System struct {
	Log     *klog.Logger
	Root    tree.Root
	Profile release.Profile
	Props   Properties
	Relabel func(dir string) error
	// These come with the supervision of services.
	Supervisor *supervisor.Supervisor
	Files      *rcfiles.Set
	Command    func(words []string) error // runs an rc command

	namespaces *apex.Namespaces
	lmkd       lmkd.Client

	mountsMu sync.Mutex
	mounts   map[string]string // the dev.mnt.* properties

	usbMu    sync.Mutex
	seeksUSB atomic.Bool // until a USB device controller is found
}

func (s *System) set(name, value string) { s.Log.Check("set "+name, s.Props.Set(name, value)) }

// setOnce sets an ro.* property, unless the boot loader or a file has done so.
func (s *System) setOnce(name, value string) {
	if s.Props.Get(name) == "" {
		s.set(name, value)
	}
}

// Launch calls launch in the service's mount namespace, and tells lmkd of the process.
func (s *System) Launch(def *rc.Service, extra supervisor.Extra, launch func(*rc.Service, supervisor.Extra) (supervisor.Process, error)) (p supervisor.Process, err error) {
	bootstrap := s.namespaces.Early()
	if !extra.BesideInit {
		bootstrap = s.namespaces.Place(def, extra.Literal)
	}
	err = s.namespaces.Within(bootstrap, func() error { p, err = launch(def, extra); return err })
	const unkillable = -1000
	if err != nil || def.OOMScore == nil || *def.OOMScore == unkillable || !s.Profile.Has(release.Lmkd) {
		return p, err
	}
	s.lmkd.Register(p.PID(), def.UID, *def.OOMScore)
	return killable{p, &s.lmkd}, nil
}

// A killable process is one that lmkd knows of.
type killable struct {
	supervisor.Process
	lmkd *lmkd.Client
}

func (k killable) Finish() error {
	k.lmkd.Unregister(k.PID())
	return k.Process.Finish()
}

// BesideInit runs f in the mount namespace of init's own commands.
func (s *System) BesideInit(f func()) {
	s.Log.Check("run an action", s.namespaces.Within(s.namespaces.Early(), func() error { f(); return nil }))
}

// runHelper runs one of Android's programs to its end, as if it were a part of init. They log by themselves.
func (s *System) runHelper(argv ...string) error {
	done, err := s.Supervisor.Exec(&rc.Service{Args: argv, ShutdownCritical: true}, supervisor.Extra{BesideInit: true})
	if err != nil {
		return err
	}
	if exit := <-done; !exit.OK() {
		return fmt.Errorf("%s %s", argv[0], exit)
	}
	return nil
}

// ReleaseMounts frees /data of the volumes and the updated APEXes that lie on it.
func (s *System) ReleaseMounts() {
	const vdc = "/system/bin/vdc"
	if s.Supervisor.Status("vold").State == supervisor.Running && s.Root.Exists(vdc) {
		if s.Profile.Has(release.AbortFUSE) {
			s.Log.Check("have vold end FUSE", s.runHelper(vdc, "volume", "abort_fuse"))
		}
		s.Log.Check("have vold unmount its volumes", s.runHelper(vdc, "volume", "shutdown"))
	}
	if s.namespaces != nil && s.Profile.Has(release.UnmountAPEXes) && s.Root.Exists(apex.Daemon) {
		s.Log.Check("unmount the APEXes", s.runHelper(apex.Daemon, "--unmount-all"))
	}
}
