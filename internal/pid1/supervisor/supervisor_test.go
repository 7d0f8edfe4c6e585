package supervisor

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/format/rc"
)

const tick = time.Millisecond

func TestRestartPeriodCountsFromTheStart(t *testing.T) {
	for _, c := range []struct {
		period, lives time.Duration
		status        int
		back          time.Duration // after the exit
	}{
		{5 * time.Second, 2 * time.Second, 1, 3 * time.Second},
		{time.Minute, time.Second, 0, 59 * time.Second},
		{2 * time.Second, time.Second, 0, time.Second},
		{2 * time.Second, time.Second, 1, 4 * time.Second}, // a crash never repeats faster than the default
		{5 * time.Second, time.Hour, 1, 0},
	} {
		f := newFake(t, &rc.Service{Name: "a", RestartPeriod: c.period})
		f.do(Start, "a")
		f.pass(c.lives)
		f.exit("a", c.status)
		if c.back > 0 {
			f.pass(c.back - tick)
		}
		f.want("a", Restarting, 1)
		f.pass(tick)
		f.want("a", Running, 2)
		if got := f.props["ro.boottime.a"]; got != "1000000000" {
			t.Errorf("ro.boottime.a = %q, want the first start", got)
		}
	}
}

func TestOneshot(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a", Oneshot: true, Classes: []string{"main"}})
	f.DoClass(StartIfEnabled, "main")
	f.exit("a", 1)
	f.pass(time.Hour)
	f.DoClass(StartIfEnabled, "main")
	f.want("a", Stopped, 1)
	f.do(Start, "a")
	f.do(Restart, "a")
	f.pass(time.Minute)
	f.want("a", Running, 3)
	f.do(OneshotOff, "a")
	f.exit("a", 0)
	f.pass(time.Minute)
	f.want("a", Running, 4)
}

func TestClasses(t *testing.T) {
	main := []string{"other", "main"}
	f := newFake(t, &rc.Service{Name: "a", Classes: main}, &rc.Service{Name: "lazy", Classes: main, Disabled: true}, &rc.Service{Name: "apart"})
	f.DoClass(StartIfEnabled, "main")
	f.want("a", Running, 1)
	f.want("lazy", "", 0)
	f.want("apart", "", 0)
	f.do(Enable, "lazy")
	f.want("lazy", Running, 1)

	f.DoClass(Reset, "main")
	f.want("a", Stopping, 1)
	f.pass(time.Minute)
	f.want("a", Stopped, 1)
	f.DoClass(StartIfEnabled, "main")
	f.want("a", Running, 2)

	f.DoClass(Stop, "main")
	f.pass(time.Minute)
	f.DoClass(StartIfEnabled, "main")
	f.DoClass(RestartIfEnabled, "main")
	f.DoClass(RestartIfRunning, "main")
	f.want("a", Stopped, 2)
	f.DoClass(Restart, "main")
	f.want("a", Running, 3)
}

func TestStartWhileStoppingAndStopWhileRestarting(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a"})
	f.do(Start, "a")
	f.do(Stop, "a")
	f.do(Start, "a")
	f.pass(time.Minute)
	f.want("a", Running, 2)
	f.do(Restart, "a")
	f.Reap()
	f.want("a", Restarting, 2)
	f.do(Stop, "a")
	f.pass(time.Hour)
	f.want("a", Stopped, 2)
}

func TestGentleKillAndTimeout(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "gentle", GentleKill: true}, &rc.Service{Name: "slow", Oneshot: true, Timeout: time.Minute})
	f.do(Start, "gentle")
	f.do(Start, "slow")
	gentle := f.live["gentle"]
	f.do(Stop, "gentle")
	f.pass(gentleDelay - tick)
	f.want("gentle", Stopping, 1)
	f.pass(tick)
	f.want("gentle", Stopped, 1)
	if !slices.Equal(gentle.signals, []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL}) {
		t.Errorf("signals: %v", gentle.signals)
	}
	f.pass(time.Minute - gentleDelay - tick)
	f.want("slow", Running, 1)
	f.pass(tick)
	f.want("slow", Stopped, 1)
}

func TestCritical(t *testing.T) {
	for _, c := range []struct {
		props  map[string]string
		apart  time.Duration
		reboot bool
	}{
		{map[string]string{"sys.boot_completed": "1"}, 10 * time.Second, true},
		{map[string]string{"sys.boot_completed": "1"}, 2 * time.Minute, false},
		{map[string]string{}, 2 * time.Minute, true},
		{map[string]string{"init.svc_debug.no_fatal.a": "true"}, 10 * time.Second, false},
	} {
		f := newFake(t, &rc.Service{Name: "a", Critical: &rc.Critical{Window: 4 * time.Minute, Target: "recovery"}})
		f.props = c.props
		f.do(Start, "a")
		for range crashesAllowed + 1 {
			if len(f.power) > 0 {
				t.Fatalf("%+v: reboots after %d crashes", c, f.starts["a"]-1)
			}
			f.exit("a", 1)
			f.pass(c.apart)
		}
		if slices.Equal(f.power, []string{"reboot,recovery"}) != c.reboot {
			t.Errorf("%+v: asked for %q", c, f.power)
		}
	}
}

func TestRebootOnFailure(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a", Oneshot: true, RebootOnFailure: "reboot,a"})
	f.do(Start, "a")
	f.exit("a", 0)
	f.do(Start, "a")
	f.do(Stop, "a")
	if f.Reap(); len(f.power) > 0 {
		t.Fatal("success or a stop counts as a failure")
	}
	f.do(Start, "a")
	f.exit("a", 1)
	f.launchErr = ErrMissing
	if err := f.Do(Start, "a"); err == nil || len(f.power) != 2 {
		t.Errorf("%v, asked for %q", err, f.power)
	}
}

func TestOnRestartDelaysTheRestartButNotForEver(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a", OnRestart: rc.NewScript(rc.Command{})})
	f.do(Start, "a")
	f.pass(time.Hour)
	f.exit("a", 1)
	f.pass(time.Second)
	f.want("a", Running, 1) // as on Android, the state is published after the commands
	f.onRestart[0]()
	f.want("a", Restarting, 1)
	f.pass(0)
	f.want("a", Running, 2)
	f.pass(time.Hour)
	f.exit("a", 1)
	f.pass(onRestartLimit)
	f.want("a", Running, 3)
	f.onRestart[1]()
	f.pass(time.Hour)
	f.want("a", Running, 3)
}

func TestFailureToLaunch(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a"}, &rc.Service{Name: "unsafe", Unsafe: "a.rc:3"})
	if err := f.Do(Start, "unsafe"); err == nil || f.starts["unsafe"] > 0 {
		t.Errorf("a service of doubtful identity: %v", err)
	}
	f.launchErr = fmt.Errorf("fork: %w", syscall.EAGAIN)
	if f.Do(Start, "a") == nil || !strings.Contains(f.Statuses()[0].Last, "fork") {
		t.Errorf("status %+v", f.Statuses()[0])
	}
	f.pass(time.Minute)
	f.launchErr = nil
	f.pass(retryDelay)
	f.want("a", Running, 1)

	f.launchErr = ErrMissing
	f.exit("a", 1)
	f.pass(time.Minute)
	f.launchErr = nil
	f.pass(time.Minute)
	f.want("a", Stopped, 1)
}

func TestExecLeavesNoTrace(t *testing.T) {
	f := newFake(t)
	done, err := f.Exec(&rc.Service{Name: "x", Args: []string{"/bin/x"}}, Extra{})
	if err != nil {
		t.Fatal(err)
	}
	f.dead = append(f.dead, &fakeProcess{pid: 999}) // an orphan
	f.exit("x", 7)
	f.pass(time.Hour)
	if exit := <-done; exit.String() != "exited with status 7" || len(f.props)+len(f.Statuses())+len(f.live)+len(f.dead) > 0 {
		t.Errorf("%v, properties %v, services %v", exit, f.props, f.Statuses())
	}
}

func TestShutdown(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a"}, &rc.Service{Name: "due"}, &rc.Service{Name: "last", ShutdownCritical: true})
	f.do(Start, "a")
	f.do(Start, "due")
	f.exit("due", 1)
	f.Close()
	if ending := f.SignalAll(syscall.SIGKILL, false); len(ending) != 1 || ending[0].Name != "a" || f.Do(Start, "due") == nil {
		t.Errorf("ending: %v", ending)
	}
	if _, err := f.Exec(&rc.Service{Args: []string{"/bin/e2fsck"}}, Extra{}); err == nil {
		t.Error("a command that the shutdown has abandoned can still start a program")
	}
	f.pass(time.Hour)
	f.want("a", Stopped, 1)
	f.want("due", Stopped, 1)
	f.want("last", Running, 1)
	f.SignalAll(syscall.SIGKILL, true)
	f.pass(time.Hour)
	f.Close()
	f.want("last", Stopped, 1)
}

// Whatever is done to a service, it runs at most once, settles, and its property tells the truth.
func TestAnyHistorySettles(t *testing.T) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		t.Fatal(err)
	}
	rapid.Check(t, func(r *rapid.T) {
		f := newFake(t, &rc.Service{Name: "a", Oneshot: rapid.Bool().Draw(r, "oneshot"), GentleKill: rapid.Bool().Draw(r, "gentle")})
		r.Repeat(map[string]func(*rapid.T){
			"verb": func(r *rapid.T) { f.do(Verb(rapid.IntRange(0, int(OneshotOff)).Draw(r, "verb")), "a") },
			"time": func(r *rapid.T) { f.pass(time.Duration(rapid.IntRange(0, 6000).Draw(r, "ms")) * tick) },
			"exit": func(r *rapid.T) {
				if f.live["a"] != nil {
					f.exit("a", rapid.IntRange(0, 1).Draw(r, "status"))
				}
			},
		})
		f.pass(time.Minute)
		state := f.props["init.svc.a"]
		if state == Stopping || state == Restarting || (state == Running) != (f.live["a"] != nil) {
			r.Fatalf("settled as %q with process %v", state, f.live["a"])
		}
	})
}
