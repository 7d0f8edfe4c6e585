package propertyservice

import (
	"sync"
	"time"
)

// Each client context gets a burst of lines and then a trickle, so that it cannot
// push everything else out of the kernel's log.
const (
	logBurst    = 200
	logInterval = 200 * time.Millisecond
	// Further contexts share one allowance.
	maxLogSources = 64
)

type logLimit struct {
	mu      sync.Mutex
	sources map[string]*allowance
}

type allowance struct {
	full    time.Time // when the whole burst is available again
	dropped int
}

// take reports whether source may log a line, and how many it could not since the last.
func (l *logLimit) take(source string, now time.Time) (ok bool, dropped int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sources == nil {
		l.sources = map[string]*allowance{}
	}
	if l.sources[source] == nil && len(l.sources) >= maxLogSources {
		for other, a := range l.sources {
			if a.dropped == 0 && a.full.Before(now) {
				delete(l.sources, other)
			}
		}
		if len(l.sources) >= maxLogSources {
			source = ""
		}
	}
	a := l.sources[source]
	if a == nil {
		a = new(allowance)
		l.sources[source] = a
	}
	if a.full.Before(now) {
		a.full = now
	}
	if a.full.Sub(now) >= logBurst*logInterval {
		a.dropped++
		return false, 0
	}
	a.full = a.full.Add(logInterval)
	dropped, a.dropped = a.dropped, 0
	return true, dropped
}
