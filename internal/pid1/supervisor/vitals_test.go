package supervisor

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
)

func TestVitals(t *testing.T) {
	start := func(f *fake) { f.do(Start, "a") }
	exit := func(status int) func(*fake) { return func(f *fake) { start(f); f.exit("a", status) } }
	then := func(verb Verb, wait time.Duration) func(*fake) {
		return func(f *fake) { start(f); f.do(verb, "a"); f.pass(wait) }
	}
	for name, c := range map[string]struct {
		def   rc.Service
		story func(*fake)
		want  Vitals
	}{
		"running":               {story: start},
		"never started":         {story: func(*fake) {}, want: Vitals{Down: "a"}},
		"stopped":               {story: then(Stop, 0), want: Vitals{Down: "a"}},
		"restarted on request":  {story: then(Restart, time.Minute)},
		"crashed":               {story: exit(1), want: Vitals{1, "critical service 'a' exited with status 1", "a"}},
		"left with status 0":    {story: exit(0), want: Vitals{1, "critical service 'a' exited with status 0", "a"}},
		"crashed and came back": {story: func(f *fake) { exit(1)(f); f.pass(time.Minute) }, want: Vitals{1, "critical service 'a' exited with status 1", ""}},
		"cannot be launched": {
			story: func(f *fake) { f.launchErr = errors.New("no domain"); _ = f.Do(Start, "a") },
			want:  Vitals{1, "critical service 'a' could not start: no domain", "a"},
		},
		"disabled":             {def: rc.Service{Disabled: true}, story: func(*fake) {}},
		"disabled and stopped": {def: rc.Service{Disabled: true}, story: then(Stop, 0)},
		"disabled and crashed": {def: rc.Service{Disabled: true}, story: exit(1), want: Vitals{1, "critical service 'a' exited with status 1", "a"}},
		"the charger":          {def: rc.Service{Classes: []string{"charger"}}, story: func(*fake) {}},
		"a oneshot done":       {def: rc.Service{Oneshot: true}, story: exit(0)},
		"a oneshot failed":     {def: rc.Service{Oneshot: true}, story: exit(2), want: Vitals{1, "critical service 'a' exited with status 2", ""}},
	} {
		c.def.Name, c.def.Critical = "a", &rc.Critical{Window: time.Minute}
		f := newFake(t, &c.def, &rc.Service{Name: "ordinary"})
		f.do(Start, "ordinary")
		f.exit("ordinary", 1)
		if c.story(f); f.Vitals() != c.want {
			t.Errorf("%s: got %+v, want %+v", name, f.Vitals(), c.want)
		}
	}
}

func TestFailures(t *testing.T) {
	f := newFake(t, &rc.Service{Name: "daemon"}, &rc.Service{Name: "job", RestartPeriod: time.Hour},
		&rc.Service{Name: "once", Oneshot: true}, &rc.Service{Name: "login", Console: true}, &rc.Service{Name: "forks"})
	for name, status := range map[string]int{"daemon": 1, "job": 0, "once": 1, "login": 1, "forks": 0} {
		f.do(Start, name)
		f.exit(name, status)
	}
	f.do(Stop, "forks")
	want := []Failure{{"daemon", 1, "exited with status 1", 0, true}, {"forks", 1, "exited with status 0", 0, false}}
	if got := f.Failures(); !slices.Equal(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	f.pass(time.Minute)
	if got := f.Failures()[0]; got.Down || got.Ago != time.Minute {
		t.Errorf("after its restart: %+v", got)
	}
}
