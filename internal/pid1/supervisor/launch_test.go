package supervisor

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/klog"
)

// slowDisk holds up the launch of the service "slow" until it is told how that ends.
type slowDisk struct {
	*fake
	answer chan error
	after  func() // runs once the child exists
}

func (d *slowDisk) Launch(def *rc.Service, extra Extra) (Process, error) {
	if def.Name != "slow" {
		return d.fake.Launch(def, extra)
	}
	if err := <-d.answer; err != nil {
		return nil, err
	}
	defer d.after()
	return d.fake.Launch(def, extra)
}

func onSlowDisk(t *testing.T, test func(d *slowDisk)) {
	synctest.Test(t, func(t *testing.T) {
		d := &slowDisk{newFake(t, &rc.Service{Name: "slow"}, &rc.Service{Name: "other"}), make(chan error), func() {}}
		defs := d.Definitions()
		d.Supervisor = New(d, klog.New("init", io.Discard))
		d.Define(defs)
		test(d)
	})
}

func (d *slowDisk) answers(err error) {
	d.answer <- err
	synctest.Wait()
}

func TestAHungLaunchStopsOnlyItsService(t *testing.T) {
	onSlowDisk(t, func(d *slowDisk) {
		d.do(Start, "slow")
		d.do(Start, "slow") // no second launch
		if last := d.Statuses()[0].Last; !strings.Contains(last, "still loading /bin/slow") {
			t.Errorf("its status is %q", last)
		}
		d.do(Start, "other")
		d.exit("other", 1)
		d.pass(time.Minute)
		d.want("other", Running, 2)
		d.answers(nil)
		d.want("slow", Running, 1)
	})
}

func TestAHungRestartDoesNotDelayTheOthers(t *testing.T) {
	onSlowDisk(t, func(d *slowDisk) {
		go d.answers(nil)
		for _, name := range []string{"slow", "other"} {
			d.do(Start, name)
			d.pass(time.Second)
		}
		d.exit("slow", 1)
		d.exit("other", 1)
		d.now += time.Minute
		start := time.Now()
		if d.Tick(); time.Since(start) > restartWait {
			t.Errorf("the restarts took %v", time.Since(start))
		}
		d.want("other", Running, 2)
		d.answers(nil)
		d.want("slow", Running, 2)
	})
}

func TestAReusedPIDIsNotTakenForDead(t *testing.T) {
	onSlowDisk(t, func(d *slowDisk) {
		d.do(Start, "slow")
		// While that hangs, orphans die whose ids the next two processes get.
		d.dead = []*fakeProcess{{f: d.fake, pid: 1}, {f: d.fake, pid: 2}}
		d.Reap()
		d.do(Start, "other")
		d.answers(nil)
		d.want("other", Running, 1)
		d.want("slow", Running, 1)
	})
}

func TestADiskErrorDoesNotStopAServiceForGood(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a"})
	f.launchErr = syscall.EIO
	if err := f.Do(Start, "a"); err == nil {
		t.Error("the start has not failed")
	}
	f.launchErr = nil
	f.pass(rc.DefaultRestartPeriod)
	f.want("a", Running, 1)
}

func TestAStopReachesAProcessThatComesLate(t *testing.T) {
	for _, failure := range []error{nil, syscall.EIO} {
		onSlowDisk(t, func(d *slowDisk) {
			d.do(Start, "slow")
			d.do(Stop, "slow")
			d.want("slow", Stopping, 0)
			d.answers(failure)
			d.pass(time.Minute)
			if state := d.props["init.svc.slow"]; state != string(Stopped) || len(d.live) > 0 {
				t.Errorf("after %v it is %s, with %d processes", failure, state, len(d.live))
			}
		})
	}
}

func TestAChildReapedBeforeItsLaunchReturns(t *testing.T) {
	onSlowDisk(t, func(d *slowDisk) {
		d.after = func() { d.exit("slow", 3) }
		go d.answers(nil)
		done, err := d.ExecStart("slow")
		if exit := <-done; err != nil || exit.Status.ExitStatus() != 3 {
			t.Errorf("got %v, %v", exit, err)
		}
	})
}

func TestStopWaitsForTheProcessButNotForEver(t *testing.T) {
	for reapedAfter, want := range map[time.Duration]time.Duration{time.Second: time.Second, time.Hour: stopWait} {
		onSlowDisk(t, func(d *slowDisk) {
			d.do(Start, "other")
			defer time.AfterFunc(reapedAfter, d.Reap).Stop()
			start := time.Now()
			if d.do(Stop, "other"); time.Since(start) != want {
				t.Errorf("stop took %v, want %v", time.Since(start), want)
			}
		})
	}
}

func TestServicesThatRestartEachOtherDoSoOnce(t *testing.T) {
	hook := rc.NewScript(rc.Command{})
	f := newFake(t, &rc.Service{Name: "zygote", OnRestart: hook}, &rc.Service{Name: "netd", OnRestart: hook})
	f.do(Start, "zygote")
	f.do(Start, "netd")
	f.pass(time.Hour)
	f.exit("zygote", 1)
	for i, other := range []string{"netd", "zygote"} {
		f.do(Restart, other)
		f.onRestart[i]()
		f.pass(time.Millisecond)
	}
	f.want("zygote", Running, 2)
	f.want("netd", Running, 2)
}

func TestAnUnsetPropertyIsTriedAgain(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a"})
	f.launchErr = fmt.Errorf("expanding: %w", rc.UnsetError{Name: "x"})
	if err := f.Do(Start, "a"); !errors.Is(err, f.launchErr) {
		t.Errorf("got %v", err)
	}
	f.pass(time.Minute)
	f.want("a", Restarting, 0)
	f.launchErr = nil
	f.pass(rc.DefaultRestartPeriod)
	f.want("a", Running, 1)
}

func TestCriticalTakesTheBootLoadersTarget(t *testing.T) {
	for _, c := range []struct {
		profile          release.Profile
		own, given, want string
	}{
		{want: "critical_service"}, {profile: release.Android(release.Android15), want: "bootloader"},
		{given: "recovery", want: "recovery"}, {own: "own", given: "recovery", want: "own"},
	} {
		f := newFake(t, &rc.Service{Name: "a", Critical: &rc.Critical{Window: time.Hour, Target: c.own}})
		f.Profile, f.props["ro.boot.init_fatal_reboot_target"] = c.profile, c.given
		for range crashesAllowed + 1 {
			f.do(Start, "a")
			f.exit("a", 1)
		}
		if !slices.Equal(f.power, []string{"reboot," + c.want}) {
			t.Errorf("%+v: asked for %q", c, f.power)
		}
	}
}
