package health

import (
	"strconv"
	"strings"
	"time"
)

// The properties in which an owner sets the terms of every trial.
const (
	settleProperty   = "ro.config.trial_settle"
	deadlineProperty = "ro.config.trial_deadline"
	gateProperty     = "ro.config.trial_gate"
	confirmProperty  = "ro.config.trial_confirm"
	ignoreProperty   = "ro.config.trial_ignore"
)

const (
	defaultSettle   = 30 * time.Second
	defaultDeadline = 3 * time.Minute
)

type terms struct {
	settle, deadline time.Duration
	gates            []string // each NAME=VALUE, or NAME for NAME=1
	ignored          []string // services and functions
	manual           bool
	reported         map[string]bool // the properties whose fault has been logged
}

// read is called at each look, as an rc file may set a property after the trial has begun.
func (t *terms) read(c Config) {
	value := func(name string) string { return strings.TrimSpace(c.Property(name)) }
	fault := func(name, want, instead string) {
		if t.reported == nil {
			t.reported = map[string]bool{}
		}
		if !t.reported[name] {
			c.Log.Errorf("%s is %q, and not %s: using %s", name, value(name), want, instead)
		}
		t.reported[name] = true
	}
	duration := func(name string, least, usual time.Duration) time.Duration {
		text := value(name)
		if text == "" {
			return usual
		}
		if _, err := strconv.ParseFloat(text, 64); err == nil {
			text += "s"
		}
		const most = 365 * 24 * time.Hour
		d, err := time.ParseDuration(text)
		if err != nil || d < least || d > most {
			fault(name, "a time from "+least.String()+" to a year", usual.String())
			return usual
		}
		return d
	}
	t.settle = duration(settleProperty, 0, defaultSettle)
	t.deadline = duration(deadlineProperty, time.Second, defaultDeadline)
	t.gates = strings.Split(value(gateProperty), ",")
	t.ignored = strings.Fields(strings.ReplaceAll(value(ignoreProperty), ",", " "))
	mode := value(confirmProperty)
	if t.manual = mode != "" && mode != "auto"; t.manual && mode != "manual" {
		fault(confirmProperty, "auto or manual", "manual")
	}
}

// closedGate returns the first gate that does not hold, if any.
func (t *terms) closedGate(property func(name string) string) string {
	for _, gate := range t.gates {
		name, want, valued := strings.Cut(gate, "=")
		if name, want = strings.TrimSpace(name), strings.TrimSpace(want); !valued {
			want = "1"
		}
		if name == "" && !valued {
			continue
		}
		if got := property(name); want == "*" && got == "" || want != "*" && got != want {
			return name + "=" + want
		}
	}
	return ""
}
