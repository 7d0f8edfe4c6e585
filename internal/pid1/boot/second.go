package boot

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/dac"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/lent"
	"github.com/seinit/seinit/internal/linux/resume"
	"github.com/seinit/seinit/internal/linux/setting"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/android"
	"github.com/seinit/seinit/internal/pid1/builtins"
	"github.com/seinit/seinit/internal/pid1/cgroup"
	"github.com/seinit/seinit/internal/pid1/engine"
	"github.com/seinit/seinit/internal/pid1/firewall"
	"github.com/seinit/seinit/internal/pid1/health"
	"github.com/seinit/seinit/internal/pid1/keychord"
	"github.com/seinit/seinit/internal/pid1/labels"
	"github.com/seinit/seinit/internal/pid1/launch"
	"github.com/seinit/seinit/internal/pid1/mounts"
	"github.com/seinit/seinit/internal/pid1/policyload"
	"github.com/seinit/seinit/internal/pid1/policyupdate"
	"github.com/seinit/seinit/internal/pid1/propertyservice"
	"github.com/seinit/seinit/internal/pid1/rcfiles"
	"github.com/seinit/seinit/internal/pid1/rehearsal"
	"github.com/seinit/seinit/internal/pid1/savedstate"
	"github.com/seinit/seinit/internal/pid1/signals"
	"github.com/seinit/seinit/internal/pid1/slot"
	"github.com/seinit/seinit/internal/pid1/status"
	"github.com/seinit/seinit/internal/pid1/subcontext"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/tree"
)

// system is init's state. The first stage uses only the first few fields.
type system struct {
	log        *klog.Logger
	params     bootparams.Params
	kernel     kernel
	root       tree.Root
	profile    release.Profile
	slot       *slot.Running
	prefetcher policyload.Prefetcher

	secondStageBegan time.Duration
	debug            bool
	limits           rehearsal.Limits
	context          string // init's own; "" if no policy is loaded
	timeline         *timeline.Recorder
	labels           *labels.Labeller

	props      properties
	storage    storage
	engine     *engine.Engine
	supervisor *supervisor.Supervisor
	launcher   *launch.Launcher
	commands   *builtins.System
	files      *rcfiles.Set
	vendor     *subcontext.Process
	android    android.System
	updater    *policyupdate.Updater
	judge      *health.Judge
	saved      *savedstate.Keeper
	firewall   firewall.Firewall

	settled  atomic.Bool // the action queue has once been empty
	stopping atomic.Bool
	stop     chan ending // gets the first request for a shutdown
}

// secondStage runs the system. It returns only a fatal error.
func (s *system) secondStage(started time.Duration) (err error) {
	s.log.Infof("init second stage started!")
	footprint.PaceGC()
	if err := signals.HandleCrash(s.fatalTarget()); !errors.Is(err, errors.ErrUnsupported) {
		s.log.Check("prepare for a crash", err)
	}
	if s.usesSELinux() {
		if s.context, err = ownContext(); err != nil {
			return err
		}
	}
	s.secondStageBegan, s.saved = started, savedstate.Start(s.log, s.root)
	s.debug, s.limits, s.stop = s.root.Debuggable(), rehearsal.Choose(s.root), make(chan ending, 1)
	if s.params.Get(timeline.Param) == "1" {
		s.timeline = new(timeline.Recorder)
	}
	s.labels = &labels.Labeller{Log: s.log, Root: s.root, Enabled: s.context != ""}
	s.android = android.System{Log: s.log, Root: s.root, Profile: s.profile, Relabel: s.labels.Relabel}
	s.engine = engine.New(engine.Config{
		Log: s.log, Idle: s.idle, EmptyFails: s.profile.Has(release.EmptyMeetsNoTrigger),
		Property: func(name string) string { return s.props.Get(name) },
		Run: func(a *rc.Action, live func() bool) {
			s.android.BesideInit(func() { s.commands.RunAction(a, func() bool { s.android.SeekUSBController(); return live() }) })
		},
	})
	if err := s.setUp(started); err != nil {
		return err
	}
	s.timeline.Add(timeline.Span{Kind: timeline.Stage, Name: "second stage", Start: started, End: timeline.Now()})
	s.slot.Watch(s.judge, func(name, value string) { s.set(name, valid.Fit(value)) })
	s.queueBoot()
	s.log.Go("the action queue", s.engine.Serve)
	return s.shutDown(<-s.stop)
}

// setUp does what comes before the first action. What is independent runs side by side, but
// what is needed late also starts late, so that it takes no processor from what is needed first.
func (s *system) setUp(started time.Duration) error {
	s.timeline.Step("prepare the process and /dev", s.prepare)
	devLabelled := s.aside(func() {
		s.timeline.Step("load file contexts", s.labels.Load)
		s.timeline.Step("relabel /dev", func() { s.labels.RelabelDev(s.profile) })
	})
	var err error
	if s.timeline.Step("start the property service", func() { err = s.startProperties(devLabelled) }); err != nil {
		return fmt.Errorf("cannot start the property service: %w", err)
	}
	s.timeline.Step("publish the boot's facts", func() { s.publishFacts(started) })
	if s.timeline.Step("set up supervision", func() { err = s.startSupervision() }); err != nil {
		return fmt.Errorf("cannot set up supervision: %w", err)
	}
	// These mostly wait for the kernel. The boot can do without them.
	others := []func() error{s.aside(func() {
		s.timeline.Step("set up control groups", s.mountCgroups)
		s.log.Go("making property areas", func() { s.timeline.Step("finish the property areas", s.props.Ready) })
	})}
	if s.profile.Has(release.PerfHooks) {
		others = append(others, s.aside(func() {
			s.timeline.Step("look for SELinux's hooks in perf", func() { s.android.ProbePerfHooks(s.debug) })
		}))
	}
	s.timeline.Step("parse rc files", func() { s.files.Load((*rc.Loader).LoadBoot) })
	if s.root.Exists(lent.RCFile) {
		s.files.Load(func(l *rc.Loader) { l.Load(lent.RCFile) })
	}
	s.android.HoldUpdatable()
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

// queueBoot queues the boot in Android's order.
func (s *system) queueBoot() {
	s.step("hide kernel addresses", func() {
		if slices.ContainsFunc(s.supervisor.Definitions(), func(def *rc.Service) bool { return def.SharedKallsyms }) {
			s.log.Check("keep the kernel's symbols", s.launcher.KeepKallsyms())
		}
		s.log.Check("harden the kernel", setting.Raise("/proc/sys/kernel/kptr_restrict", 2, 4))
	})
	s.step("start vendor_init", func() {
		if s.vendor != nil && s.files.NeedsVendorInit() {
			s.log.Check("start vendor_init", s.vendor.Start())
		}
	})
	s.step("label packets", s.firewall.Start)
	s.engine.Trigger("early-init")
	s.step("wait for coldboot", s.waitForColdboot)
	s.engine.Step(s.props.Ready)
	s.step("randomise address spaces", func() { s.log.Check("harden the kernel", maximiseMmapEntropy()) })
	s.engine.Step(func() { keychord.StartServices(s.log, s.supervisor, s.props.Get, s.debug, s.context != "") })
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

func (s *system) step(name string, run func()) { s.engine.Step(func() { s.timeline.Step(name, run) }) }

func maximiseMmapEntropy() error {
	highest := 33
	if strconv.IntSize == 32 {
		highest = 16
	}
	return errors.Join(setting.Raise("/proc/sys/vm/mmap_rnd_bits", 16, highest), setting.Raise("/proc/sys/vm/mmap_rnd_compat_bits", 16, 16))
}

// prepare does what needs neither labels nor properties.
func (s *system) prepare() {
	unix.Umask(0)
	// A descriptor from the first stage is not for the services. Kernels before 5.11 lack the call.
	if unix.CloseRange(3, ^uint(0)>>1, unix.CLOSE_RANGE_CLOEXEC) != nil {
		for fd := 3; fd < 64; fd++ {
			unix.CloseOnExec(fd)
		}
	}
	if s.profile.Has(release.NoDACReadSearch) {
		s.log.Check("put CAP_DAC_READ_SEARCH aside", dac.OverrideOnly())
	}
	if !s.profile.Has(release.RCProtectsInit) {
		s.log.Check("protect init from the OOM killer", setting.Write("/proc/1/oom_score_adj", "-1000"))
	}
	if s.debug {
		// It exists if Android's first stage ran.
		_ = unix.Mknod("/dev/kmsg_debug", unix.S_IFCHR|0o622, int(unix.Mkdev(1, 11)))
	}
}

func (s *system) startProperties(devLabelled func() error) error {
	props, err := propertyservice.Start(propertyservice.Config{
		Root: s.root, Log: s.log, Params: s.params, Debug: s.debug, NoSELinux: s.context == "", Android: !s.profile.Own(), Rehearsal: s.limits.Survive,
		Changed: s.propertyChanged, Control: s.control, Restorecon: s.labels.Relabel, Requests: s.policyRequests(), AwaitDev: devLabelled,
	})
	if err == nil {
		s.props, s.android.Props = props, props
		s.android.FinishMounts()
	}
	return err
}

func (s *system) propertyChanged(name, value string) {
	s.injectFault(name, value)
	if name == "sys.powerctl" {
		s.requestShutdown(value, "sys.powerctl was set")
	}
	s.engine.PropertyChanged(name, value)
	s.trimSoon()
}

// setDurably is setprop. In Android's rc files, the next command may count on a persistent property having been stored.
func (s *system) setDurably(name, value string) error {
	changed := strings.HasPrefix(name, "persist.") && !s.profile.Own() && s.props.Get(name) != value
	err := s.props.Set(name, value)
	if changed {
		s.props.Flush()
	}
	return err
}

func (s *system) set(name, value string) { s.log.Check("set "+name, s.props.Set(name, value)) }

func (s *system) startSupervision() (err error) {
	table, problems := ids.Load(s.root)
	s.log.Problems(problems)
	s.launcher, err = launch.New(launch.Config{
		Log: s.log, Property: s.props.Get, Context: s.context, Labels: s.labels.Contexts, Timeline: s.timeline, Profile: s.profile,
		Cgroups: cgroup.New(s.log, s.root), AwaitProperties: s.props.Ready, KeepTails: s.limits.Survive,
	})
	if err != nil {
		return err
	}
	s.supervisor = supervisor.New(newMachine(s), s.log)
	s.supervisor.Limits, s.supervisor.Profile = s.limits, s.profile
	s.firewall.Config = firewall.Config{
		Log: s.log, Root: s.root, Params: s.params, Own: s.profile.Own(), Labels: s.labels.Contexts,
		Property: s.props.Get, SetProperty: s.set, RunTool: s.supervisor.RunTool,
	}
	s.supervisor.Ended = func(def *rc.Service, ok bool) { s.launcher.Ended(def, ok); s.firewall.Ended(def, ok) }
	s.files = s.newFiles(table)
	disks := mounts.New(mounts.Config{
		Log: s.log, Params: s.params, Debug: s.debug, Property: s.props.Get, SetProperty: s.props.Set,
		Relabel: s.labels.Relabel, Run: s.supervisor.RunTool, Limits: s.limits, Profile: s.profile, Labelled: s.context != "",
	})
	s.storage = disks
	s.commands = &builtins.System{
		Local: builtins.Local{Log: s.log, IDs: table, Labels: s.labels.Contexts, SetProperty: s.setDurably, Limits: s.limits},
		Debug: s.debug, Profile: s.profile, Properties: s.props, Engine: s.engine, Supervisor: s.supervisor, Launcher: s.launcher,
		Timeline: s.timeline, Mounted: s.mounted, Import: s.files.Import, Mounts: disks, APEXes: &s.android,
	}
	if s.context != "" {
		s.vendor = subcontext.New(s.log, s.supervisor, s.props, s.limits, s.profile)
		s.commands.Vendor = s.vendor
	}
	s.log.Check("mount the views of /mnt/user", disks.MountStorageViews())
	s.log.Check("mount the vendor overlays", disks.MountVendorOverlays())
	s.android.Supervisor, s.android.Files, s.android.Command = s.supervisor, s.files, s.commands.Run
	if err := s.android.SetUp(); err != nil {
		return fmt.Errorf("make the mount namespaces: %w", err)
	}
	s.reap()
	if s.profile.Own() { // Android's policy allows neither
		s.log.Check("serve the list of services", status.Serve(s.log, s.supervisor, s.labels.Contexts()))
		s.log.Go("watching the writable file systems", disks.Watch)
	} else if s.profile.Has(release.MountProperties) {
		s.log.Go("following the mounts", s.android.FollowMounts)
	}
	if s.params.Get(resume.Param) == "1" {
		s.set(resume.BootProperty, resume.NewBootName())
		s.log.Go("waiting to be resumed", func() { s.log.Check("wait to be resumed", resume.Serve()) })
	}
	return nil
}

func (s *system) newFiles(table *ids.Table) *rcfiles.Set {
	settings := rc.Settings{Root: s.root, Profile: s.profile, IDs: table, Property: s.props.Get}
	if s.context != "" {
		settings.VendorMayRead = func(name string) bool { return s.props.CanRead(subcontext.Context, name) }
	}
	return rcfiles.New(s.log, settings, s.engine, func(defs []*rc.Service) {
		s.launcher.Define(defs)
		s.supervisor.Define(defs)
	})
}

// reap starts the goroutine that SIGCHLD wakes.
func (s *system) reap() {
	children := signals.Children()
	round := s.log.Guarded("reaping", func() {
		s.supervisor.Reap()
		s.android.SeekUSBController() // ueventd sends this signal when one appears
		if signals.CtrlAltDel() {
			s.requestShutdown("reboot", "Ctrl-Alt-Del was pressed")
		}
	})
	s.log.Go("reaping", func() {
		for ; ; <-children {
			round()
		}
	})
	s.log.Check("take over Ctrl-Alt-Del", signals.WatchCtrlAltDel())
}

// mounted follows each command that may have changed the mounts.
func (s *system) mounted() {
	s.saved.Restore()
	s.android.PublishMounts()
	if cause := signals.LastCrash(s.log); cause != "" {
		s.set("sys.boot.crash", valid.Fit(cause))
	}
	s.updater.DataMounted()
}

func (s *system) mountCgroups() {
	s.launcher.Cgroups.Load(s.props.Get("ro.product.first_api_level"))
	s.launcher.Cgroups.Profile = s.profile
	s.launcher.Cgroups.Mount(s.commands.IDs, func(dir string) error { return s.commands.Run([]string{"mkdir", dir}) })
}

// spareThreads is more than init has goroutines that block in the kernel at once. Go's runtime dies
// if it cannot start a thread, as when process ids have run out, so they are started after the boot.
const spareThreads = 8

// idle is called each time the action queue has emptied.
func (s *system) idle() {
	if !s.settled.Swap(true) {
		footprint.StartThreads(spareThreads)
		s.log.Go("unblocking signals", signals.UnblockAll)
	}
	s.trimSoon()
	if s.timeline != nil && s.props.Get("sys.boot_completed") == "1" {
		s.timeline.Flush(s.log)
	}
}

// trimSoon follows work that may have left garbage. No wait of the boot's is spent on collecting it.
func (s *system) trimSoon() {
	if s.settled.Load() {
		footprint.TrimSoon()
	}
}
