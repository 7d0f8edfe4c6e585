package auditd

import (
	"hash/maphash"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/daemon/writebudget"
)

// A novelty is how much a record adds to those before it.
type novelty int

const (
	repeat    novelty = iota // only its process, inode or network addresses differ
	newObject                // another file or program, under a rule that was missing already
	newRule                  // other permissions, contexts or class
)

// reserve is the part of the budget that a record may not use. So a flood leaves room for what is new.
var reserve = [...]int64{repeat: writebudget.Full / 2, newObject: writebudget.Full / 4, newRule: 0}

const (
	// gatherTime is how long records wait for others, as in logd. For repeats it doubles up to longestWait.
	gatherTime  = 2 * time.Second
	longestWait = time.Minute
	// maxSeen bounds the memory for telling repeats.
	maxSeen = 8192
)

// A pacer decides which records are written, and when.
type pacer struct {
	budget writebudget.Budget
	seed   maphash.Seed
	seen   map[uint64]bool

	due        time.Time // of the next write; zero if nothing waits
	written    time.Time
	repeatWait time.Duration
}

func newPacer() *pacer { return &pacer{seed: maphash.MakeSeed(), seen: map[uint64]bool{}} }

// keys hashes the parts of a record that make it a new rule, and a new object.
func (p *pacer) keys(r record) (rule, object uint64) {
	var ofRule, ofObject maphash.Hash
	ofRule.SetSeed(p.seed)
	ofObject.SetSeed(p.seed)
	_, text, _ := strings.Cut(r.text, "): ")
	for word := range strings.FieldsSeq(text) {
		switch name, _, isField := strings.Cut(word, "="); {
		case !isField, name == "scontext", name == "tcontext", name == "tclass", name == "permissive":
			_, _ = ofRule.WriteString(word) // it never fails
		case strings.Contains(" pid ino saddr src daddr dest laddr lport faddr fport ", " "+name+" "):
			continue
		}
		_, _ = ofObject.WriteString(word)
	}
	return ofRule.Sum64(), ofObject.Sum64()
}

// admit reports whether the budget allows a record, with which that many bytes would wait.
func (p *pacer) admit(now time.Time, r record, waiting int) (n novelty, ok bool) {
	rule, object := p.keys(r)
	if !p.seen[rule] {
		n = newRule
	} else if !p.seen[object] {
		n = newObject
	}
	left := p.budget.Left(now) - int64(waiting)
	switch ok = left >= reserve[n]; {
	case !ok || n == repeat:
		p.writeLater(now)
		return n, ok
	case n == newRule && left > reserve[repeat]/2*3:
		p.writeBy(now)
	default:
		p.writeBy(now.Add(gatherTime))
	}
	if len(p.seen) >= maxSeen {
		p.forget()
	}
	p.seen[rule], p.seen[object] = true, true
	return n, true
}

// forget has the next record of each kind count as new.
func (p *pacer) forget() { clear(p.seen) }

func (p *pacer) writeBy(t time.Time) {
	if p.due.IsZero() || t.Before(p.due) {
		p.due = t
	}
}

// writeLater is for what is no news. The longer that goes on, the more of it gathers for one write.
func (p *pacer) writeLater(now time.Time) {
	if !p.due.IsZero() {
		return
	}
	if now.Sub(p.written) > longestWait {
		p.repeatWait = 0
	}
	p.repeatWait = min(max(2*p.repeatWait, gatherTime), longestWait)
	p.due = now.Add(p.repeatWait)
}

// wait returns the time until the next write, if anything waits.
func (p *pacer) wait(now time.Time) (_ time.Duration, waits bool) {
	return max(p.due.Sub(now), p.budget.Until(now, 0)), !p.due.IsZero()
}

func (p *pacer) wrote(now time.Time, size int) {
	p.budget.Spend(now, size)
	p.due, p.written = time.Time{}, now
}
