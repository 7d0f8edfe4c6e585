package health

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// A system notes what the judge does, and in which second.
type system struct {
	*Judge
	start time.Time
	end   func()
	hang  chan struct{} // closed when the test ends

	mu               sync.Mutex
	props            map[string]string
	vitals           supervisor.Vitals
	failure          supervisor.Failure
	working, excused []Function
	baseline         string
	stuck            map[string]bool
	events           []string
	waiting          string
	log              strings.Builder
}

func (s *system) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *system) Write(p []byte) (n int, err error) {
	s.locked(func() { n, err = s.log.Write(p) })
	return n, err
}

func (s *system) note(event string) {
	s.locked(func() { s.events = append(s.events, fmt.Sprintf("%d %s", time.Since(s.start)/time.Second, event)) })
}

func (s *system) maybeHang(part string) {
	var stuck bool
	if s.locked(func() { stuck = s.stuck[part] }); stuck {
		<-s.hang
	}
}

func (s *system) begin(name string) (end func()) {
	return s.Begin(Trial{
		Name:     name,
		Baseline: s.baseline,
		Waiting:  func(what string) { s.maybeHang("disk"); s.locked(func() { s.waiting = what }) },
		Passed:   func() { s.note(name + " passed") },
		Lost:     func(cause string) { s.note(name + " lost: " + cause) },
	})
}

// step does one thing of a story.
func (s *system) step(word string) {
	verb, arg, _ := strings.Cut(word, ":")
	if d, err := time.ParseDuration(word); err == nil {
		time.Sleep(d)
		return
	}
	switch verb {
	case "begin":
		s.end = s.begin(arg)
	case "end":
		s.end()
	case "shutdown":
		s.Close("asked")
	case "boot":
		s.step("sys.boot_completed=1")
	case "die":
		s.locked(func() { s.vitals.Deaths, s.vitals.LastDeath = s.vitals.Deaths+1, "it died" })
	case "install": // and reboot
		s.baseline = s.Baseline(Function(arg))
		s.locked(func() { s.failure = supervisor.Failure{} })
	case "works", "breaks":
		s.locked(func() {
			if s.working = slices.DeleteFunc(slices.Clone(s.working), func(f Function) bool { return f == Function(arg) }); verb == "works" {
				s.working = append(s.working, Function(arg))
			}
		})
	case "unplug":
		s.locked(func() { s.working, s.excused = []Function{Data}, []Function{IPv4} })
	case "crash", "loop": // once and for good, or so many times at 5 s
		n, _ := strconv.Atoi(arg)
		for range max(n, 1) {
			s.locked(func() {
				s.failure = supervisor.Failure{Name: "pump", Deaths: s.failure.Deaths + 1, Last: "exited", Down: verb == "crash"}
			})
			time.Sleep(5 * time.Second)
		}
	case "heal":
		s.locked(func() { s.failure.Ago = time.Hour })
	case "down":
		s.locked(func() { s.vitals.Down = arg })
	case "hang":
		s.locked(func() { s.stuck[arg] = true })
	default:
		name, value, _ := strings.Cut(strings.Replace(word, "@", "ro.config.trial_", 1), "=")
		s.locked(func() { s.props[name] = value })
	}
}

func TestStories(t *testing.T) {
	const lost = "; %[1]d a lost: %[2]s"
	fails := func(second int, why string) string { return fmt.Sprintf("%[1]d reboot"+lost, second, why) }
	for name, c := range map[string]struct{ story, want, waiting, log string }{
		"healthy":                 {story: "begin:a 5s boot", want: "35 a passed"},
		"a death before it":       {story: "die begin:a boot", want: "30 a passed"},
		"a death in the boot":     {story: "begin:a 2s die 3s boot", want: fails(2, "it died")},
		"a death while settling":  {story: "begin:a boot 29s die", want: fails(29, "it died")},
		"a death afterwards":      {story: "begin:a boot 31s die", want: "30 a passed"},
		"a pause starts it again": {story: "begin:a boot 20s down:x 5s down:", want: "55 a passed"},
		"a service stays down":    {story: "down:x begin:a boot", want: fails(210, "waited 3m30s for critical service 'x' to run")},
		"the boot hangs":          {story: "begin:a", want: fails(180, "waited 3m0s for the boot to complete")},
		"a slow boot":             {story: "begin:a 179s boot", want: "209 a passed"},
		"the disk hangs":          {story: "hang:disk begin:a", want: fails(180, "waited 3m0s for the boot to complete")},
		"the supervisor hangs":    {story: "begin:a boot 1s hang:supervisor", want: "reboot; ", log: "waited 3m30s for a service that is stuck"},
		"a shutdown":              {story: "begin:a boot 10s shutdown", want: "10 a lost: asked"},
		"begun in a shutdown":     {story: "shutdown begin:a boot"},
		"confirmed by hand":       {story: "begin:a 10s end die shutdown"},
		"two at once":             {story: "begin:a boot 10s begin:b", want: "30 a passed; 40 b passed"},
		"one takes the other":     {story: "begin:a 10s begin:b", want: "180 reboot; 180 a lost: waited 3m0s for the boot to complete; 180 b lost: "},
		"charging":                {story: "ro.bootmode=charger begin:a 600s sys.boot_from_charger_mode=1", want: "reboot", log: "waited 3m0s"},
		"only charging":           {story: "ro.bootmode=charger begin:a", waiting: "the boot to complete"},

		"a crash loop":              {story: "install begin:a boot 1s loop:9", want: fails(21, "service 'pump' has died 5 times, and last exited")},
		"a slow crash loop":         {story: "install begin:a boot 1s loop 20s loop 20s loop 20s loop 20s loop", want: "101 reboot"},
		"a stumble":                 {story: "install begin:a boot 1s loop:2", want: "36 a passed"},
		"a service that cannot run": {story: "install begin:a boot 1s crash", want: fails(210, "waited 3m30s for service 'pump', which exited, to stay up")},
		"it looped before":          {story: "loop:2 install begin:a boot loop:20", want: "40 a passed"},
		"it could not run before":   {story: "crash install begin:a boot crash", want: "35 a passed"},
		"it always stumbles":        {story: "loop:6 heal install begin:a boot 1s loop:7", want: "91 a passed"},
		"it stumbled, and loops":    {story: "loop:6 heal install begin:a boot 1s loop:20", want: "81 reboot"},
		"a loop that is ignored":    {story: "@ignore=x,pump begin:a boot loop:20", want: "30 a passed"},
		"data is gone":              {story: "install breaks:data begin:a boot", want: fails(210, "waited 3m30s for /data to be mounted and writable")},
		"data was gone":             {story: "breaks:data install begin:a boot", want: "30 a passed"},
		"no baseline, and no data":  {story: "breaks:data begin:a boot", want: "210 reboot"},
		"the network is gone":       {story: "works:ipv4 install breaks:ipv4 begin:a boot", want: fails(210, "waited 3m30s for the network's IPv4 address")},
		"the network is late":       {story: "works:ipv4 install breaks:ipv4 begin:a boot 60s works:ipv4", want: "90 a passed"},
		"the cable is out":          {story: "works:ipv4 install unplug begin:a boot", want: "30 a passed"},
		"the network is ignored":    {story: "works:ipv4 install breaks:ipv4 @ignore=network begin:a boot", want: "30 a passed"},
		"IPv6 beside IPv4":          {story: "works:ipv4 works:ipv6 install breaks:ipv6 begin:a boot", want: "30 a passed"},
		"adbd is gone":              {story: "works:adbd install breaks:adbd begin:a boot", want: fails(210, "waited 3m30s for adbd to run")},
		"adbd is dropped":           {story: "works:adbd install:adbd breaks:adbd begin:a boot", want: "30 a passed"},

		"its own times":        {story: "@settle=10m @deadline=20 begin:a 19s boot", want: "619 a passed"},
		"its own deadline":     {story: "@settle=10m @deadline=20 begin:a", want: fails(20, "waited 20s for the boot to complete")},
		"no settling":          {story: "begin:a 3s @settle=0 boot", want: "3 a passed"},
		"a faulty time":        {story: "@settle=soon begin:a boot", want: "30 a passed", log: `ro.config.trial_settle is "soon"`},
		"a negative time":      {story: "@settle=-1 begin:a boot", want: "30 a passed", log: `ro.config.trial_settle is "-1"`},
		"no deadline":          {story: "@deadline=0 begin:a", want: "180 reboot", log: `ro.config.trial_deadline is "0"`},
		"gates":                {story: "@gate=x,y=up,z=* begin:a boot x=1 y=up 50s z=any", want: "50 a passed"},
		"a gate is no bypass":  {story: "@gate=x x=1 begin:a boot", want: "30 a passed"},
		"a closed gate":        {story: "@gate=x,y=up x=1 y=down begin:a boot", want: fails(210, "waited 3m30s for y=up")},
		"by hand":              {story: "@confirm=manual begin:a boot", waiting: "confirmation by hand"},
		"by hand, and not":     {story: "@confirm=manual begin:a boot 600s shutdown", want: "600 a lost: asked"},
		"by hand, and it hung": {story: "@confirm=manual begin:a", want: "180 reboot"},
		"a faulty mode":        {story: "@confirm=manuel begin:a boot", waiting: "confirmation by hand", log: `"manuel"`},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := &system{start: time.Now(), props: map[string]string{}, stuck: map[string]bool{}, hang: make(chan struct{}), working: []Function{Data}}
				s.Judge = New(Config{
					Log:      klog.New("init", s),
					Property: func(name string) (value string) { s.locked(func() { value = s.props[name] }); return value },
					Vitals: func() (v supervisor.Vitals) {
						s.maybeHang("supervisor")
						s.locked(func() { v = s.vitals })
						return v
					},
					Failures: func() (list []supervisor.Failure) {
						s.locked(func() { list = []supervisor.Failure{s.failure}[:min(s.failure.Deaths, 1)] })
						return list
					},
					Functions: func() (working, excused []Function) {
						s.locked(func() { working, excused = s.working, s.excused })
						return working, excused
					},
					Reboot: func(cause string) { s.note("reboot"); s.Close(cause) },
				})
				for word := range strings.FieldsSeq(c.story + " 1h") {
					s.step(word)
				}
				s.locked(func() {
					got := strings.Join(s.events, "; ")
					// A story that names no second, or stops short, checks only that part.
					if !strings.Contains(" "+got, " "+c.want) || c.want == "" && got != "" || strings.Count(got, "passed") != strings.Count(c.want, "passed") {
						t.Errorf("got %q, want %q", got, c.want)
					}
					if c.waiting != "" && s.waiting != c.waiting || c.log != "" && strings.Count(s.log.String(), c.log) != 1 {
						t.Errorf("it waits for %q, and has logged\n%s", s.waiting, &s.log)
					}
				})
				if s.Trying() != (c.waiting != "") {
					t.Errorf("a trial is open: %v", s.Trying())
				}
				s.Close("")
				close(s.hang)
				time.Sleep(time.Minute)
			})
		})
	}
}
