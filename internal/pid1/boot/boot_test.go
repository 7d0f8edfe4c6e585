package boot

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/health"
	"github.com/seinit/seinit/internal/pid1/rehearsal"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

const services = `service stubborn /stubborn
service last /polite
    shutdown critical
on shutdown
    setprop saw.shutdown 1
`

func TestShutdownOrder(t *testing.T) {
	r := newRig(t, services)
	r.values["ro.build.shutdown_timeout"] = "0"
	if err := errors.Join(r.control("start", "stubborn", 2), r.control("start", "last", 2)); err != nil {
		t.Fatal(err)
	}
	r.requestShutdown("dance", "a typo")
	r.requestShutdown("reboot,recovery", "a test")
	r.requestShutdown("shutdown", "too late")
	if err := r.control("start", "stubborn", 2); err == nil {
		t.Error("a service may be started during the shutdown")
	}
	if err := r.shutDown(<-r.stop); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("the kernel's refusal became %v", err)
	}
	r.expect(t, "saw.shutdown=1", "stubborn terminated", "stubborn killed", "last terminated", "look for /misc", "kill all", "flush", "unmount", "power recovery")
	r.expect(t, "persist.sys.boot.cause=a test", "flush")
}

func TestFatalSavesWhatThereIs(t *testing.T) {
	r := newRig(t, services)
	r.fatal(errors.New("no policy"))
	r.expect(t, "persist.sys.boot.cause=no policy", "kill all", "flush", "unmount", "power reboot")

	r = newRig(t, services)
	r.profile = release.Android(release.Android15)
	r.fatal(errors.New("no policy"))
	r.expect(t, "power bootloader")

	// In the first stage there is only the kernel.
	first := &system{log: r.log, kernel: r.kernel, params: bootparams.Params{Cmdline: bootparams.ParseCmdline("androidboot.init_fatal_reboot_target=recovery")}}
	first.fatal(errors.New("no root"))
	r.expect(t, "sync", "power recovery")
}

func TestOnlyARehearsalSurvivesAFatalFailure(t *testing.T) {
	for limits, want := range map[rehearsal.Limits]int{{}: 1, rehearsal.Short: 0} {
		r := newRig(t, services)
		r.limits = limits
		if newMachine(r.system).Power("reboot,bootloader", "a critical service failed"); len(r.stop) != want {
			t.Errorf("with %+v, %d shutdowns were asked for", limits, len(r.stop))
		}
	}
}

func TestControlMessages(t *testing.T) {
	r := newRig(t, "service a /a\n    interface aidl demo.IDemo/default\n")
	for message, ok := range map[string]bool{"interface_start aidl/demo.IDemo/default": true, "start absent": false, "dance a": false} {
		action, target, _ := strings.Cut(message, " ")
		if err := r.control(action, target, 2); (err == nil) != ok {
			t.Errorf("%s: %v", message, err)
		}
	}
	r.expect(t, "start a", "init.svc.a=running")
}

func TestACriticalServiceCausesNoRebootLoop(t *testing.T) {
	for _, c := range []struct {
		last, command string
		uptime        time.Duration
		onTrial       bool
		reboots       int
	}{
		{"reboot", supervisor.CriticalReboot, time.Minute, false, 1},
		{supervisor.CriticalReboot, supervisor.CriticalReboot, time.Minute, false, 0},
		{supervisor.CriticalReboot, supervisor.CriticalReboot, rebootPause, false, 1},
		{supervisor.CriticalReboot, supervisor.CriticalReboot, time.Minute, true, 1},
		{supervisor.CriticalReboot, "reboot,rescue", time.Minute, false, 1},
	} {
		r := newRig(t, services)
		r.values["sys.boot.reason.last"], r.secondStageBegan = c.last, timeline.Now()-c.uptime
		if c.onTrial {
			defer r.judge.Begin(health.Trial{Waiting: func(string) {}, Lost: func(string) {}})()
		}
		if newMachine(r.system).Power(c.command, "it failed"); len(r.stop) != c.reboots {
			t.Errorf("%+v: %d shutdowns were asked for", c, len(r.stop))
		}
	}
}

func TestAHungColdbootDoesNotStopOurImage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "service ueventd /stubborn\n")
		if err := r.control("start", "ueventd", 2); err != nil {
			t.Fatal(err)
		}
		start := time.Now()
		if r.waitForColdboot(); time.Since(start) != coldbootLimit {
			t.Errorf("waited for %v", time.Since(start))
		}
	})
}

func TestAShutdownReversesTheOrder(t *testing.T) {
	r := newRig(t, "service db /a\n stop_signal QUIT\nservice web /stubborn\n after db\nservice proxy /a\n after web db\n")
	r.values["ro.build.shutdown_timeout"] = "0"
	if err := errors.Join(r.control("start", "db", 2), r.control("start", "web", 2), r.control("start", "proxy", 2)); err != nil {
		t.Fatal(err)
	}
	r.requestShutdown("shutdown", "a test")
	_ = r.shutDown(<-r.stop)
	r.expect(t, "proxy terminated", "web terminated", "web killed", "db quit")
}
