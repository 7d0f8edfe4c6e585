package keychord

import (
	"github.com/seinit/seinit/internal/linux/kernelversion"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/tree"
)

// StartServices starts a service whenever its keycodes are held down together.
// On a release image, it does so only while adbd runs.
func StartServices(log *klog.Logger, services *supervisor.Supervisor, property func(name string) string, debug, hasPolicy bool) {
	var chords []Chord
	for _, def := range services.Definitions() {
		if len(def.Keycodes) > 0 {
			chords = append(chords, Chord{Name: def.Name, Keys: def.Keycodes})
		}
	}
	if len(chords) == 0 {
		return
	}
	// From 5.4 on inotify needs the permission watch, which policies older than Android 11 do not know.
	notify := !hasPolicy || !kernelversion.AtLeast(5, 4) || tree.Device().Exists(selinux.Mount+"/class/dir/perms/watch")
	Watch(log, "/dev/input/event*", notify, chords, func(name string) {
		if !debug && property("init.svc.adbd") != string(supervisor.Running) {
			log.Warnf("the key chord of service '%s' is ignored: this is a release image, and adbd is not running", name)
			return
		}
		log.Infof("starting service '%s' from its key chord", name)
		log.Error(services.Do(supervisor.Start, name))
	})
}
