package boot

import (
	"errors"
	"slices"
	"testing"

	"github.com/seinit/seinit/internal/pid1/health"
)

func TestAFailureOnTrialNeedsNobody(t *testing.T) {
	for command, want := range map[string]string{"reboot,bootloader": "power reboot,trial_failed", "shutdown,selftest": "power shutdown,selftest"} {
		r := newRig(t, services)
		r.values["ro.build.shutdown_timeout"] = "0"
		r.judge.Begin(health.Trial{Waiting: func(string) {}, Lost: func(cause string) { r.note("lost: " + cause) }})
		newMachine(r.system).Power(command, "it failed")
		_ = r.shutDown(<-r.stop)
		r.expect(t, "lost: it failed", "saw.shutdown=1", "unmount", want)
	}
}

func TestTheWatchdogIsFedThroughTheUnmount(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"shutdown": func(r *rig) { r.requestShutdown("shutdown", "a test"); _ = r.shutDown(<-r.stop) },
		"fatal":    func(r *rig) { r.fatal(errors.New("a test")) },
	} {
		r := newRig(t, "service watchdogd /own\nservice dog /system/bin/watchdogd\n    shutdown critical\n")
		if err := errors.Join(r.control("start", "watchdogd", 2), r.control("start", "dog", 2)); err != nil {
			t.Fatal(err)
		}
		end(r)
		r.expect(t, "kill all but one but one", "flush", "unmount", "kill all")
		for _, event := range []string{"watchdogd terminated", "watchdogd killed", "dog terminated", "dog killed"} {
			if slices.Contains(r.events, event) {
				t.Errorf("%s: %s", name, event)
			}
		}
	}
}
