package supervisor

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/plug"
)

func (f *fake) wantLog(text string, count int) {
	f.t.Helper()
	if got := strings.Count(f.logged.String(), text); got != count {
		f.t.Errorf("%q is logged %d times, want %d, in\n%s", text, got, count, &f.logged)
	}
}

func (f *fake) startAll() {
	for _, def := range f.Definitions() {
		f.do(Start, def.Name)
	}
}

func TestAfterWaitsForReadiness(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "web", After: []string{"db", "setup"}}, &rc.Service{Name: "db", ReportsReady: true}, &rc.Service{Name: "setup", Oneshot: true})
	f.startAll()
	f.pass(time.Minute)
	f.want("web", "", 0)
	f.wantLog("service 'db' is not ready after 10s: it has not sent READY=1. Waiting for it: web", 1)
	if got := f.Failures(); len(got) != 2 || !got[0].Down || got[1].Last != "is not ready" {
		t.Errorf("a trial sees %+v", got)
	}
	if _, err := f.ExecStart("web"); err == nil {
		t.Error("exec_start would hold up the queue")
	}

	// Neither a death counts, nor a report from the dead process.
	late := f.live["db"].report
	f.exit("db", 0)
	f.pass(time.Minute)
	late(Report{Ready: true})
	if got := f.Status("web"); got.State != Waiting || got.Text != "after db" {
		t.Errorf("got %+v", got)
	}

	f.live["db"].report(Report{Ready: true, Status: new("12 tables")})
	f.pass(time.Second)
	f.want("web", "", 0)
	f.exit("setup", 0)
	f.pass(0)
	f.want("web", Running, 1)
	if got := f.Status("db"); got.Ready != "yes" || got.Text != "12 tables" || f.props["init.svc_ready.db"] != "1" {
		t.Errorf("got %+v and %v", got, f.props)
	}
	if f.exit("db", 1); f.props["init.svc_ready.db"] != "0" {
		t.Error("a dead service is ready")
	}
	f.want("web", Running, 1)
}

func TestAStopEndsTheWait(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "b", After: []string{"a"}}, &rc.Service{Name: "a"})
	f.do(Start, "b")
	f.do(Stop, "b")
	f.do(Start, "a")
	f.pass(time.Minute)
	f.want("b", Stopped, 0)
}

func TestOnlyTheHeadOfAQueueIsReported(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a", After: []string{"typo"}}, &rc.Service{Name: "b", After: []string{"a"}}, &rc.Service{Name: "loop", After: []string{"loop"}})
	f.startAll()
	f.pass(time.Hour)
	f.wantLog("is not ready", 2)
	f.wantLog("no rc file defines it. Waiting for it: a", 1)
	f.wantLog("leads back to itself", 1)
}

func TestWatchdog(t *testing.T) { synctest.Test(t, testWatchdog) }

func testWatchdog(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "a", ReportsReady: true, Watchdog: 10 * time.Second, Critical: &rc.Critical{Window: time.Hour}})
	f.do(Start, "a")
	p := f.live["a"]
	f.pass(time.Minute) // it is not watched yet
	p.report(Report{Ready: true})
	for range 10 {
		f.pass(9 * time.Second)
		p.report(Report{Alive: true})
	}
	f.now += time.Hour // a suspend
	f.pass(9 * time.Second)
	f.want("a", Running, 1)
	f.pass(time.Second)
	if synctest.Wait(); !slices.Equal(p.signals, []syscall.Signal{syscall.SIGSTOP, syscall.SIGABRT, syscall.SIGCONT}) {
		t.Fatalf("it got %v", p.signals)
	}
	f.wantLog("Service 'a': thread 1 waits", 1)
	f.exit("a", 0) // even that is a failure
	if v := f.Vitals(); v.Deaths != 1 || !strings.Contains(v.LastDeath, "watchdog") {
		t.Errorf("got %+v", v)
	}
	for len(f.power) == 0 && f.starts["a"] < 9 { // these ignore SIGABRT
		f.pass(time.Second)
		f.live["a"].report(Report{Ready: true})
		f.pass(10 * time.Second)
		synctest.Wait()
		f.pass(abortWait)
	}
	if len(f.power) == 0 {
		t.Error("a critical service hangs again and again, and nothing reboots")
	}
}

func TestAJobIsShownAsWaiting(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "job", Periodic: true, RestartPeriod: time.Hour})
	for status, want := range []servicelist.Service{{State: Waiting, Text: "next run in 59m0s"}, {State: Restarting}} {
		f.do(Start, "job")
		f.exit("job", status)
		f.pass(time.Minute)
		if got := f.Status("job"); got.State != want.State || got.Text != want.Text {
			t.Errorf("after status %d: %+v", status, got)
		}
	}
}

func TestADaemonThatForksIsToldWhatToDo(t *testing.T) {
	for forked, count := range map[bool]int{true: 1, false: 0} {
		f := newFake(t, &rc.Service{Name: "a"})
		f.do(Start, "a")
		f.live["a"].forked = forked
		f.exit("a", 0)
		f.wantLog("keeps it in the foreground", count)
	}
}

// BenchmarkAfter shows how the time for each service grows with their number.
func BenchmarkAfter(b *testing.B) {
	for shape, before := range map[string]func(i int) int{"chain": func(i int) int { return i - 1 }, "side-by-side": func(int) int { return 0 }} {
		for _, n := range []int{100, 1000} {
			b.Run(fmt.Sprint(shape, "/", n), func(b *testing.B) {
				for b.Loop() {
					defs := []*rc.Service{{Name: "0"}}
					for i := 1; i < n; i++ {
						defs = append(defs, &rc.Service{Name: strconv.Itoa(i), After: []string{strconv.Itoa(before(i))}})
					}
					slices.Reverse(defs)
					f := newFake(b, defs...)
					f.startAll()
					if f.pass(0); len(f.live) != n {
						b.Fatalf("%d services run", len(f.live))
					}
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*n), "ns/service")
			})
		}
	}
}

func TestAServiceFollowsItsDevice(t *testing.T) {
	f := newFake(t)
	var plugged func([]plug.Node)
	f.WatchDevice = func(_ *klog.Logger, _ string, changed func([]plug.Node)) { plugged = changed }
	f.Define([]*rc.Service{{Name: "gps", Args: []string{"a"}, Device: "/dev/tty*"}, {Name: "once", Args: []string{"a"}, Device: "/dev/tty*", Oneshot: true}})
	f.startAll()
	for round := range 2 {
		f.pass(time.Minute)
		if got := f.Status("gps"); got.State != Waiting || len(f.live) > 0 || f.Failures() != nil {
			t.Fatalf("without the device: %+v, %+v", got, f.Failures())
		}
		first := plug.Node{Path: "/dev/tty1", Inode: uint64(round)}
		plugged([]plug.Node{first})
		f.pass(0)
		f.exit("once", 0)
		plugged([]plug.Node{{Path: "/dev/tty0"}, first}) // it keeps the one that it has
		f.pass(time.Minute)
		f.want("gps", Running, round+1)
		f.want("once", Stopped, round+1)
		plugged(nil)
	}
	f.do(Stop, "gps")
	plugged([]plug.Node{{Path: "/dev/tty1"}})
	f.pass(time.Minute)
	f.want("gps", Stopped, 2)
	f.wantLog("is not ready", 0)
}
