package boot

import (
	"errors"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/pid1/patience"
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
	r.expect(t, "persist.sys.boot.cause=no policy", "kill all", "flush", "unmount", "power bootloader")

	// In the first stage there is only the kernel.
	first := &system{log: r.log, kernel: r.kernel, params: bootparams.Params{Cmdline: bootparams.ParseCmdline("androidboot.init_fatal_reboot_target=recovery")}}
	first.fatal(errors.New("no root"))
	r.expect(t, "sync", "power recovery")
}

func TestOnlyARehearsalSurvivesAFatalFailure(t *testing.T) {
	for limits, want := range map[patience.Limits]int{{}: 1, patience.Rehearsal: 0} {
		r := newRig(t, services)
		r.patience = limits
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

func TestHardeningTakesTheHighestValue(t *testing.T) {
	r := newRig(t, services)
	r.raiseSetting("bits", 33, 16)
	if len(r.events) != 1 || r.events[0] != "bits=24" {
		t.Errorf("wrote %q", r.events)
	}
}

func TestWhatTheVendorMayWatch(t *testing.T) {
	r := newRig(t, services)
	r.release = release.Android11
	r.context, r.values["ro.actionable_compatible_property.enabled"] = "u:r:init:s0", "true"
	for name, want := range map[string]bool{"vendor.a": true, "init.svc.vendor.a": true, "public": true, "secret": false} {
		if r.vendorMayWatch(name) != want {
			t.Errorf("%s: want %v", name, want)
		}
	}
}

func TestACauseFitsAProperty(t *testing.T) {
	if got := fitted(strings.Repeat("é", 100)); len(got) != 90 || !utf8.ValidString(got) {
		t.Errorf("got %q", got)
	}
}
