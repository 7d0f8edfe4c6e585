package boot

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/dac"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/apex"
	"github.com/seinit/seinit/internal/pid1/builtins"
	"github.com/seinit/seinit/internal/pid1/cgroup"
	"github.com/seinit/seinit/internal/pid1/engine"
	"github.com/seinit/seinit/internal/pid1/health"
	"github.com/seinit/seinit/internal/pid1/launch"
	"github.com/seinit/seinit/internal/pid1/lmkd"
	"github.com/seinit/seinit/internal/pid1/mounts"
	"github.com/seinit/seinit/internal/pid1/patience"
	"github.com/seinit/seinit/internal/pid1/policyupdate"
	"github.com/seinit/seinit/internal/pid1/propertyservice"
	"github.com/seinit/seinit/internal/pid1/signals"
	"github.com/seinit/seinit/internal/pid1/slot"
	"github.com/seinit/seinit/internal/pid1/subcontext"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/selinux/app"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/tree"
)

// system is init's state. The first stage uses only the first few fields.
type system struct {
	log        *klog.Logger
	params     bootparams.Params
	kernel     kernel
	prefetcher prefetcher

	root     tree.Root
	release  release.API
	dialect  release.API // the same, but the current one on an image of ours
	hasAPEXd bool
	debug    bool
	patience patience.Limits
	context  string // init's own; "" if no policy is loaded
	timeline *timeline.Recorder
	labels   atomic.Pointer[label.Contexts] // nil if no policy is loaded

	props      properties
	storage    storage
	engine     *engine.Engine
	supervisor *supervisor.Supervisor
	launcher   *launch.Launcher
	commands   *builtins.System
	vendor     *subcontext.Process
	updater    *policyupdate.Updater
	judge      *health.Judge
	slot       *slot.Running
	clock      *timekeeper
	namespaces *apex.Namespaces
	lmkd       lmkd.Client

	loaderMu sync.Mutex
	loader   *rc.Loader

	mountsMu sync.Mutex
	mounts   map[string]string // the dev.mnt.* properties

	usbMu    sync.Mutex
	seeksUSB atomic.Bool // until a USB device controller is found

	keepsCrashes bool
	settled      atomic.Bool // the action queue has once been empty
	stopping     atomic.Bool
	stop         chan ending // gets the first request for a shutdown
}

// secondStage runs the system. It returns only a fatal error.
func (s *system) secondStage(started time.Duration) (err error) {
	s.log.Infof("init second stage started!")
	footprint.Boot()
	s.prepareForCrash()
	if s.usesSELinux() {
		if s.context, err = ownContext(); err != nil {
			return err
		}
	}
	s.clock = newTimekeeper(s.log, s.root)
	s.release = release.Of(s.root)
	s.debug, s.patience, s.stop = s.root.Debuggable(), patience.Choose(s.root), make(chan ending, 1)
	if s.params.Get(timeline.Param) == "1" {
		s.timeline = new(timeline.Recorder)
	}
	s.dialect, s.hasAPEXd = rc.Dialect(s.root), s.root.Exists(apex.Daemon)
	s.engine = engine.New(engine.Config{
		Log: s.log, Idle: s.idle, EmptyFails: s.dialect == release.Android9 || s.dialect == release.Android10,
		Property: func(name string) string { return s.props.Get(name) },
		Run: func(a *rc.Action, live func() bool) {
			s.check("run an action", s.inNamespace(s.namespaces.Early(), "an action", func() error {
				s.commands.RunAction(a, func() bool { s.seekUSBController(); return live() })
				return nil
			}))
		},
	})
	if err := s.setUp(started); err != nil {
		return err
	}
	s.timeline.Add(timeline.Span{Kind: timeline.Stage, Name: "second stage", Start: started, End: timeline.Now()})
	s.slot.Watch(s.judge, func(name, value string) { s.set(name, fitted(value)) })
	s.queueBoot()
	s.log.Go("the action queue", s.engine.Serve)
	return s.shutDown(<-s.stop)
}

// setUp does what comes before the first action. What is independent runs side by side, but
// what is needed late also starts late, so that it takes no processor from what is needed first.
func (s *system) setUp(started time.Duration) error {
	ahead := new(rc.Ahead)
	s.timed("prepare the process and /dev", s.prepare)
	devLabelled := s.aside(func() {
		s.timed("load file contexts", s.loadLabels)
		s.timed("relabel /dev", s.relabelDev)
		s.log.Go("reading rc files", func() { ahead.Run(s.root) })
	})
	var err error
	if s.timed("start the property service", func() { err = s.startProperties(devLabelled) }); err != nil {
		return fmt.Errorf("cannot start the property service: %w", err)
	}
	s.timed("publish the boot's facts", func() { s.publishFacts(started) })
	if s.timed("set up supervision", func() { err = s.startSupervision() }); err != nil {
		return fmt.Errorf("cannot set up supervision: %w", err)
	}
	// These mostly wait for the kernel. The boot can do without them.
	others := []func() error{s.aside(func() {
		s.timed("set up control groups", s.mountCgroups)
		s.log.Go("making property areas", func() { s.timed("finish the property areas", s.props.Ready) })
	})}
	if s.android() && s.release >= release.Android11 {
		others = append(others, s.aside(func() { s.timed("look for SELinux's hooks in perf", s.probePerfHooks) }))
	}
	s.timed("parse rc files", func() { s.loadRC(ahead) })
	for _, wait := range others {
		_ = wait()
	}
	return nil
}

// aside starts work beside the caller's. wait returns its panic, which has been logged.
func (s *system) aside(work func()) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- s.log.Guard("the second stage", func() error { work(); return nil }) }()
	return func() error { return <-done }
}

func (s *system) timed(name string, run func()) {
	defer s.timeline.Begin(timeline.Step, name)()
	run()
}

// queueBoot queues the boot in Android's order.
func (s *system) queueBoot() {
	s.step("hide kernel addresses", s.restrictKernelPointers)
	s.step("start vendor_init", s.startVendorInit)
	s.step("label packets", s.labelPackets)
	s.engine.Trigger("early-init")
	s.step("wait for coldboot", s.waitForColdboot)
	s.engine.Step(s.props.Ready)
	s.step("randomise address spaces", s.maximiseMmapEntropy)
	s.engine.Step(s.watchKeychords)
	s.engine.Step(s.updater.DataMounted) // the first stage may have mounted it
	s.engine.Trigger("init")
	if s.props.Get("ro.bootmode") == "charger" {
		s.engine.Trigger("charger")
	} else {
		s.engine.Trigger("late-init")
	}
	// Queued in its turn, this comes after the triggers that late-init fires.
	s.engine.Step(s.engine.StartPropertyTriggers)
}

// android reports whether the tree is one of Android's, and no image of ours.
func (s *system) android() bool { return s.dialect < release.Current || s.hasAPEXd }

func (s *system) step(name string, run func()) { s.engine.Step(func() { s.timed(name, run) }) }

// prepare does what needs neither labels nor properties.
func (s *system) prepare() {
	unix.Umask(0)
	// A descriptor from the first stage is not for the services. Kernels before 5.11 lack the call.
	if unix.CloseRange(3, ^uint(0)>>1, unix.CLOSE_RANGE_CLOEXEC) != nil {
		for fd := 3; fd < 64; fd++ {
			unix.CloseOnExec(fd)
		}
	}
	if s.release < release.Android10 {
		s.check("put CAP_DAC_READ_SEARCH aside", dac.OverrideOnly())
	}
	if s.dialect != release.Android9 { // whose rc files do this
		s.check("protect init from the OOM killer", s.kernel.WriteSetting("/proc/1/oom_score_adj", "-1000"))
	}
	if s.debug {
		// It exists if Android's first stage ran.
		_ = unix.Mknod("/dev/kmsg_debug", unix.S_IFCHR|0o622, int(unix.Mkdev(1, 11)))
	}
}

func (s *system) check(what string, err error) {
	if err != nil {
		s.log.Errorf("cannot %s: %v", what, err)
	}
}

// loadLabels reads file_contexts, at boot and after a policy update.
func (s *system) loadLabels() {
	if s.context != "" {
		labels, problems := label.Load(s.root)
		s.log.Problems(problems)
		s.labels.Store(labels)
	}
}

func (s *system) relabelDev() {
	s.leaveNodesToUeventd()
	if labels := s.labels.Load(); labels != nil {
		// Android's rule for all of /dev also matches /dev/pts, which its init leaves alone.
		s.check("relabel all of /dev", restorecon.Restore(labels, "/dev", restorecon.Options{Recursive: true, SkipMounts: true}))
	}
	// While this file exists, ueventd holds back requests for firmware that it cannot find yet.
	// It comes after the relabelling, which Android's policy would refuse it.
	s.check("create /dev/.booting", os.WriteFile("/dev/.booting", nil, 0))
}

func (s *system) relabel(path string) error {
	labels := s.labels.Load()
	if labels == nil {
		return nil
	}
	return restorecon.Restore(labels, path, restorecon.Options{Recursive: true, App: app.DataLabels(s.root)})
}

func (s *system) startProperties(devLabelled func() error) error {
	props, err := propertyservice.Start(propertyservice.Config{
		Root: s.root, Log: s.log, Params: s.params, Debug: s.debug, NoSELinux: s.context == "", Android: s.android(),
		Changed: s.propertyChanged, Control: s.control, Restorecon: s.relabel, Requests: s.policyRequests(), AwaitDev: devLabelled,
	})
	if err == nil {
		s.props = props
		s.finishMounts()
	}
	return err
}

func (s *system) propertyChanged(name, value string) {
	s.injectFault(name, value)
	if name == "sys.powerctl" {
		s.requestShutdown(value, "sys.powerctl was set")
	}
	s.engine.PropertyChanged(name, value)
	s.restSoon()
}

// setDurably is setprop. In Android's rc files, the next command may count on a persistent property having been stored.
func (s *system) setDurably(name, value string) error {
	changed := strings.HasPrefix(name, "persist.") && s.android() && s.props.Get(name) != value
	err := s.props.Set(name, value)
	if changed {
		s.props.Flush()
	}
	return err
}

func (s *system) set(name, value string) { s.check("set "+name, s.props.Set(name, value)) }

func (s *system) startSupervision() (err error) {
	table, problems := ids.Load(s.root)
	s.log.Problems(problems)
	s.launcher, err = launch.New(launch.Config{
		Log: s.log, Property: s.props.Get, Context: s.context, Labels: s.labels.Load, Timeline: s.timeline, Release: s.release,
		Cgroups: cgroup.New(s.log, s.root), AwaitProperties: s.props.Ready,
		SpareOneshots: rc.VendorBefore(s.root, rc.Android11) || rc.MainFile(s.root) == "/init.rc", // it moved in Android 11
	})
	if err != nil {
		return err
	}
	s.supervisor = supervisor.New(newMachine(s), s.log)
	s.supervisor.Patience, s.supervisor.Release = s.patience, s.dialect
	disks := mounts.New(mounts.Config{
		Log: s.log, Params: s.params, Debug: s.debug, Property: s.props.Get, SetProperty: s.props.Set, Run: s.runTool, Patience: s.patience,
		Release: s.dialect,
	})
	s.check("mount the views of /mnt/user", disks.MountStorageViews())
	s.check("mount the vendor overlays", disks.MountVendorOverlays())
	if err := s.setUpAPEXes(); err != nil {
		return fmt.Errorf("make the mount namespaces: %w", err)
	}
	s.supervisor.UsesUpdates, s.lmkd.Socket = s.namespaces.Updatable, launch.SocketDir+"lmkd"
	s.storage = disks
	s.commands = &builtins.System{
		Local: builtins.Local{Log: s.log, IDs: table, Labels: s.labels.Load, SetProperty: s.setDurably, Patience: s.patience},
		Debug: s.debug, Release: s.dialect, Properties: s.props, Engine: s.engine, Supervisor: s.supervisor, Launcher: s.launcher,
		Timeline: s.timeline, Mounted: s.mounted, Import: s.importRC, Mounts: disks, APEXes: apexes{s},
	}
	if s.context != "" {
		s.vendor = subcontext.New(s.log, s.supervisor, s.props, s.patience)
		s.commands.Vendor = s.vendor
	}
	children := signals.Children()
	go func() {
		for ; ; <-children {
			_ = s.log.Guard("reaping", func() error { s.supervisor.Reap(); return nil })
			s.seekUSBController() // ueventd sends this signal when one appears
			if signals.CtrlAltDel() {
				s.requestShutdown("reboot", "Ctrl-Alt-Del was pressed")
			}
		}
	}()
	s.check("take over Ctrl-Alt-Del", signals.WatchCtrlAltDel())
	s.check("serve the list of services", s.serveStatus())
	return nil
}

// mounted follows each command that may have changed the mounts.
func (s *system) mounted() {
	s.clock.restore()
	s.publishMounts()
	s.reportCrash()
	s.updater.DataMounted()
}

func (s *system) mountCgroups() {
	s.launcher.Cgroups.Load(s.props.Get("ro.product.first_api_level"))
	s.launcher.Cgroups.Release = s.release
	s.launcher.Cgroups.Mount(s.commands.IDs, func(dir string) error { return s.commands.Run([]string{"mkdir", dir}) })
}

// idle is called each time the action queue has emptied.
func (s *system) idle() {
	if !s.settled.Swap(true) {
		settle()
	}
	s.restSoon()
	if s.timeline != nil && s.props.Get("sys.boot_completed") == "1" {
		s.timeline.Flush(s.log)
	}
}
