package boot

import (
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/pid1/keychord"
	"github.com/seinit/seinit/internal/pid1/subcontext"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/selinux"
)

func (s *system) loadRC(ahead *rc.Ahead) {
	s.loader = rc.NewLoader(rc.Settings{
		Root: s.root, IDs: s.commands.IDs, Property: s.props.Get, VendorMayWatch: s.vendorMayWatch,
		Ahead: ahead,
	})
	s.load(s.loader.LoadBoot)
	s.holdUpdatable()
}

// importRC reads the files that mount_all names, or else those that it has brought.
func (s *system) importRC(paths []string) {
	s.load(func() {
		s.log.Problems(s.commands.IDs.Reload(s.root))
		if len(paths) == 0 || !s.loader.ImportsLate() {
			s.loader.LoadLate()
			return
		}
		for _, name := range paths {
			s.loader.Load(name)
		}
	})
}

// load puts to work what read adds to the loader.
func (s *system) load(read func()) {
	s.loaderMu.Lock()
	defer s.loaderMu.Unlock()
	actions, problems := len(s.loader.Actions), len(s.loader.Problems)
	read()
	s.log.Problems(s.loader.Problems[problems:])
	s.launcher.Define(s.loader.Services)
	s.supervisor.Define(s.loader.Services)
	s.engine.Add(s.loader.Actions[actions:])
}

// partnerPrefixes start the names of properties that belong to the vendor.
var partnerPrefixes = []string{
	"vendor.", "odm.", "ro.boot.", "ro.vendor.", "ro.odm.", "persist.vendor.", "persist.odm.", "init.svc.vendor.", "init.svc.odm.",
}

// android9Triggers are the platform's properties on which a vendor's file may act in Android 9.
const android9Triggers = `dev.bootcomplete init.svc.console init.svc.mediadrm init.svc.surfaceflinger init.svc.zygote
	persist.bluetooth.btsnoopenable persist.sys.crash_rcu persist.sys.usb.usbradio.config persist.sys.zram_enabled
	ro.board.platform ro.bootmode ro.build.type ro.crypto.state ro.crypto.type ro.debuggable
	sys.boot_completed sys.boot_from_charger_mode sys.retaildemo.enabled sys.shutdown.requested
	sys.usb.config sys.usb.configfs sys.usb.ffs.mtp.ready sys.usb.ffs.ready sys.user.0.ce_available sys.vdso
	vold.decrypt vold.post_fs_data_done vts.native_server.on wlan.driver.status`

func (s *system) vendorMayWatch(name string) bool {
	switch {
	case s.context == "" || s.props.Get("ro.actionable_compatible_property.enabled") != "true",
		slices.ContainsFunc(partnerPrefixes, func(p string) bool { return strings.HasPrefix(name, p) }):
		return true
	case s.release < release.Android10:
		return slices.Contains(strings.Fields(android9Triggers), name)
	}
	return s.props.CanRead(subcontext.Context, name)
}

// startVendorInit starts the subprocess ahead of its first command, if there will be one.
func (s *system) startVendorInit() {
	s.loaderMu.Lock()
	defer s.loaderMu.Unlock()
	needed := slices.ContainsFunc(s.loader.Actions, func(a *rc.Action) bool {
		return a.Vendor && a.Script.Has(func(name string) bool { k, _ := rc.FindCommand(name); return k.InVendorInit })
	})
	if needed && s.vendor != nil {
		s.check("start vendor_init", s.vendor.Start())
	}
}

// watchKeychords starts a service when its keycodes are held down together.
func (s *system) watchKeychords() {
	var chords []keychord.Chord
	for _, def := range s.supervisor.Definitions() {
		if len(def.Keycodes) > 0 {
			chords = append(chords, keychord.Chord{Name: def.Name, Keys: def.Keycodes})
		}
	}
	if len(chords) == 0 {
		return
	}
	s.check("watch for key chords", keychord.Watch(s.log, "/dev/input", s.mayNotify(), chords, func(name string) {
		if !s.debug && s.props.Get("init.svc.adbd") != string(supervisor.Running) {
			s.log.Warnf("the key chord of service '%s' is ignored: this is a release image, and adbd is not running", name)
			return
		}
		s.log.Infof("starting service '%s' from its key chord", name)
		s.check("start "+name, s.supervisor.Do(supervisor.Start, name))
	}))
}

// mayNotify reports whether init can use inotify. From 5.4 on the kernel asks
// for the permission watch, which policies older than Android 11 do not know.
func (s *system) mayNotify() bool {
	major, minor := kernelVersion()
	return s.context == "" || major*100+minor < 504 || s.root.Exists(selinux.Mount+"/class/dir/perms/watch")
}
