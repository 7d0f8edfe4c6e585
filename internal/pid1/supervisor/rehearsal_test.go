package supervisor

import (
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/rehearsal"
)

func TestARehearsalEndsCrashLoops(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a", OnRestart: rc.NewScript(rc.Command{}), Critical: &rc.Critical{Window: time.Hour, Target: "recovery"}})
	f.Limits = rehearsal.Short
	f.do(Start, "a")
	for range crashesAllowed + 1 {
		f.exit("a", 1)
		f.pass(time.Minute)
	}
	f.want("a", Stopped, crashesAllowed+1)
	if len(f.onRestart) != 1 || len(f.power) != 1 {
		t.Errorf("onrestart ran %d times, and the reboots were %q", len(f.onRestart), f.power)
	}
}
