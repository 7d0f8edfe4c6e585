package script

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/seinit/seinit/qemu"
)

var (
	serviceEnd = regexp.MustCompile(`init: Service '([^']+)' \(pid (\d+)\) (exited with status [1-9]\d*|received signal (\d+).*)`)
	// Init ends a service with these signals when it is asked to. They mean a crash only after a word from the OOM killer, or a timeout.
	stopSignals = []string{"9", "15"}
	killed      = regexp.MustCompile(`Killed process (\d+) |init: Service '([^']+)' is killed`)
)

// A crash is the latest one of a service.
type crash struct {
	service, how string
	output       string
	asked        int   // how often the guest has been asked for the output
	err          error // why it did not answer
}

// crashes follows a script's machines, and fetches what a service wrote as soon as it
// has crashed. By the time that the script fails, the machine may well be off.
type crashes struct {
	mu      sync.Mutex
	list    []*crash
	machine *qemu.Machine
	read    int             // lines of its log
	doomed  map[string]bool // the pids and names of those that were killed
	down    bool            // whether it is shutting down
}

func (all *crashes) note(line string) {
	// How a service takes the shutdown's signals is no crash.
	if all.down = strings.Contains(line, "init: shutting down (") || all.down && !strings.Contains(line, "init: init second stage started"); all.down {
		return
	}
	if m := killed.FindStringSubmatch(line); m != nil {
		all.doomed[m[1]+m[2]] = true
	}
	m := serviceEnd.FindStringSubmatch(line)
	if m == nil || slices.Contains(stopSignals, m[4]) && !all.doomed[m[1]] && !all.doomed[m[2]] {
		return
	}
	delete(all.doomed, m[1])
	at := slices.IndexFunc(all.list, func(c *crash) bool { return c.service == m[1] })
	if at < 0 {
		at, all.list = len(all.list), append(all.list, &crash{service: m[1]})
	}
	all.list[at].how, all.list[at].asked = m[3], 0 // the output of an earlier crash is better than none
}

// update reads the new lines of a machine's log, and returns the crashes whose output is still wanted.
func (all *crashes) update(m *qemu.Machine) []*crash {
	if m != all.machine {
		for _, c := range all.list {
			c.asked = tries
		}
		all.machine, all.read, all.down, all.doomed = m, 0, false, map[string]bool{}
	}
	lines := m.FullLog()
	for _, line := range lines[min(all.read, len(lines)):] {
		all.note(line)
	}
	all.read = len(lines)
	return slices.DeleteFunc(slices.Clone(all.list), func(c *crash) bool { return c.asked >= tries })
}

// tries allows for logd, which may get a service's last words after init has reported its end.
const tries = 2

// collect asks the guest for what it has not yet given. At the last, it may start the agent to do so.
func (all *crashes) collect(ctx context.Context, m *qemu.Machine, last bool) {
	if m == nil {
		return
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	wanted := all.update(m)
	ctx, cancel := qemu.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if last && len(wanted) > 0 {
		_, _ = m.Run(ctx, ":") // LastOutput tells if this has failed
	}
	for _, c := range wanted {
		output, err := m.LastOutput(ctx, c.service)
		if c.err = err; err == nil || ctx.Err() != nil {
			c.asked++
		}
		if output != "" {
			c.output = output
		}
	}
}

// watchCrashes collects until stop is called.
func (s *state) watchCrashes() (stop func()) {
	ctx, cancel := context.WithCancel(s.ctx)
	var watching sync.WaitGroup
	watching.Go(func() {
		for tick := time.Tick(250 * time.Millisecond); ; {
			select {
			case <-tick:
				s.crashes.collect(ctx, s.machine.Load(), false)
			case <-ctx.Done():
				return
			}
		}
	})
	return func() { cancel(); watching.Wait() }
}

func (all *crashes) String() string {
	var b strings.Builder
	for _, c := range all.list {
		// A program that init runs once may have statuses of its own, as e2fsck has for a repair.
		if c.output == "" && strings.HasPrefix(c.service, "exec ") {
			continue
		}
		fmt.Fprintf(&b, "\nService '%s' %s. ", c.service, c.how)
		switch {
		case c.output != "":
			b.WriteString("Its last lines:\n")
			for line := range strings.Lines(c.output) {
				b.WriteString("    " + line)
			}
		case c.err != nil:
			fmt.Fprintf(&b, "What it wrote could not be read: %v\n", c.err)
		default:
			b.WriteString("It wrote nothing.\n")
		}
	}
	return b.String()
}
