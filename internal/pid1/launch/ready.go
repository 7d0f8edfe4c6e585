package launch

import (
	"errors"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
)

// readyWait is how long after its start a service has to report that it is ready.
const readyWait = 3 * time.Second

// askForReport gives the service a pipe to close.
func (s *start) askForReport() {
	if !s.def.ReportsReady {
		return
	}
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		s.tolerate("reports_ready", err)
		return
	}
	s.opened = append(s.opened, pipe[1])
	s.publish(rc.ReadyVariable, pipe[1])
	l, name, report, done := s.Launcher, s.def.Name, os.NewFile(uintptr(pipe[0]), "ready"), make(chan struct{})
	l.mu.Lock()
	l.unready = append(l.unready, done)
	l.mu.Unlock()
	l.Log.Go("awaiting a service's report", func() {
		defer close(done)
		defer report.Close()
		_ = report.SetReadDeadline(time.Now().Add(readyWait)) // a pipe takes one
		if _, err := report.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) {
			l.Log.Warnf("service '%s' has not reported in %v that it is ready", name, readyWait)
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.unready = slices.DeleteFunc(l.unready, func(c chan struct{}) bool { return c == done })
	})
}

// AwaitReady returns when the services with reports_ready that have been started are ready, dead or overdue.
func (l *Launcher) AwaitReady() {
	l.mu.Lock()
	unready := slices.Clone(l.unready)
	l.mu.Unlock()
	for _, done := range unready {
		<-done
	}
}
