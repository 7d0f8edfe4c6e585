package engine

import (
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/klog"
)

// bench runs actions whose commands are "say WORD", "trigger EVENT", "set NAME VALUE", "hang" and "panic".
type bench struct {
	*Engine
	props   map[string]string
	said    []string
	release chan struct{}
}

// action reads "EVENT NAME=VALUE...: COMMAND; COMMAND".
func action(text string) *rc.Action {
	head, body, _ := strings.Cut(text, ":")
	a := new(rc.Action)
	for word := range strings.FieldsSeq(head) {
		if name, value, ok := strings.Cut(word, "="); ok {
			a.Conditions = append(a.Conditions, rc.Condition{Name: name, Value: value})
		} else {
			a.Event = word
		}
	}
	for command := range strings.SplitSeq(body, ";") {
		a.Script += rc.NewScript(rc.Command{Args: strings.Fields(command)})
	}
	return a
}

func (b *bench) set(name, value string) {
	b.props[name] = value
	b.PropertyChanged(name, value)
}

func (b *bench) run(a *rc.Action, live func() bool) {
	for c := range a.Commands() {
		switch w := c.Args; {
		case !live():
		case w[0] == "say":
			b.said = append(b.said, w[1])
		case w[0] == "trigger":
			b.Trigger(w[1])
		case w[0] == "set":
			b.set(w[1], w[2])
		case w[0] == "hang":
			<-b.release
		default:
			panic(w[0])
		}
	}
}

func withBench(t *testing.T, actions []string, test func(*testing.T, *bench)) {
	synctest.Test(t, func(t *testing.T) {
		b := &bench{props: map[string]string{}, release: make(chan struct{})}
		b.Engine = New(Config{Log: klog.New("init", io.Discard), Property: func(n string) string { return b.props[n] }, Run: b.run, Idle: func() {}})
		for _, text := range actions {
			b.Add([]*rc.Action{action(text)})
		}
		test(t, b)
		b.Interrupt()
		time.Sleep(runawayPause)
	})
}

func (b *bench) want(t *testing.T, said string) {
	t.Helper()
	synctest.Wait()
	if !slices.Equal(b.said, strings.Fields(said)) {
		t.Fatalf("said %q, want %q", b.said, said)
	}
	b.said = nil
}

func TestOrder(t *testing.T) {
	withBench(t, []string{
		"x=1: say x", "a: trigger c; say a1; set x 1", "b: panic", "b: say b", "a: say a2", "a x=1: say too-late", "c x=1: say c",
	}, func(t *testing.T, b *bench) {
		b.Trigger("a")
		b.Trigger("b")
		b.Step(b.StartPropertyTriggers)
		go b.Serve()
		b.want(t, "a1 a2 b c x")
	})
}

func TestPropertyTriggers(t *testing.T) {
	withBench(t, []string{"x=*: say any", "x=1 y=*: say both", "go: set x 1; set x 2"}, func(t *testing.T, b *bench) {
		b.StartPropertyTriggers()
		go b.Serve()
		b.want(t, "")
		b.set("x", "1")
		b.want(t, "any")
		b.set("y", "on")
		b.want(t, "both")
		b.Trigger("go")
		b.want(t, "any both any")
		b.set("x", "")
		b.want(t, "any")
	})
}

func TestInterruptLeavesAHangingCommand(t *testing.T) {
	withBench(t, []string{"a: hang; say rest", "b: say b", "x=1: say x", "shutdown: set x 1; say bye"}, func(t *testing.T, b *bench) {
		b.StartPropertyTriggers()
		b.Trigger("a")
		b.Trigger("b")
		go b.Serve()
		b.want(t, "")
		b.Interrupt()
		b.Trigger("shutdown")
		go b.Serve()
		b.want(t, "bye")
		close(b.release)
		b.want(t, "")
	})
}

func TestTriggersThatMultiplyLeaveRoomForOthers(t *testing.T) {
	withBench(t, []string{"a: trigger a; trigger a", "b: say b"}, func(t *testing.T, b *bench) {
		b.Trigger("a")
		go b.Serve()
		time.Sleep(2 * maxQueue * runawayPause)
		b.Trigger("b")
		time.Sleep(2 * maxQueue * runawayPause)
		b.want(t, "b")
		if len(b.queue) > maxQueue+1 {
			t.Errorf("%d events wait", len(b.queue))
		}
	})
}

func TestWaitProperty(t *testing.T) {
	withBench(t, nil, func(t *testing.T, b *bench) {
		seen := make(chan bool)
		go func() { seen <- b.WaitProperty("x", "1", nil) }()
		synctest.Wait()
		b.set("x", "1")
		b.set("x", "2")
		if !<-seen || b.WaitProperty("x", "1", time.After(time.Hour)) || !b.WaitProperty("x", "2", nil) {
			t.Error("want a passing value seen, a past one not, and the present one at once")
		}
	})
}
