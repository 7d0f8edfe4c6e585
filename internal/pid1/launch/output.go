package launch

import (
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/relay"
)

// syslogSocket is where the link /dev/log leads.
const syslogSocket = "syslog"

// Define tells the launcher of all services so far. Output is collected once one has the
// option collects_output. An Android tree has none, so its services write to /dev/null.
func (l *Launcher) Define(defs []*rc.Service) {
	if l.relay.Load() != nil || !slices.ContainsFunc(defs, func(def *rc.Service) bool { return def.CollectsOutput }) {
		return
	}
	r, err := l.startRelay()
	if l.relay.Store(r); err != nil {
		l.Log.Errorf("the output of services is not collected: %v", err)
	}
}

func (l *Launcher) startRelay() (*relay.Relay, error) {
	r, err := relay.New(l.Log)
	if err != nil {
		return nil, err
	}
	l.Log.Go("relaying output", func() {
		// Services would block if it ended.
		for {
			l.Log.Errorf("relaying output: %v", l.Log.Guard("relaying output", r.Serve))
			time.Sleep(time.Second)
		}
	})
	fd, err := Bind(rc.Socket{Name: syslogSocket, Type: unix.SOCK_DGRAM, PassCred: true, Mode: 0o222}, l.Labels())
	if err == nil {
		err = r.AddSyslog(fd)
	}
	if err != nil {
		l.Log.Errorf("syslog is not collected: %v", err)
	}
	return r, nil
}

// collectOutput returns the descriptor for a service's standard output and error, or 0.
func (s *start) collectOutput() int {
	r := s.relay.Load()
	if r == nil && s.KeepTails && path.Base(s.def.Args[0]) != "ueventd" && !slices.Contains(s.def.Args, "subcontext") { // ours log by themselves
		return s.keepTail()
	} else if r == nil {
		return 0
	}
	name := s.def.Name
	if strings.HasPrefix(name, "exec ") { // no service's own name has a space
		name = path.Base(s.def.Args[0])
	}
	output, err := r.Open(name, s.def.UID)
	if s.tolerate("its output is not collected", err); err != nil {
		return 0
	}
	s.opened, s.proc.output = append(s.opened, output.Writer), output
	return output.Writer
}

// startOutput follows each attempt to start a child.
func (s *start) startOutput() {
	if s.proc.output == nil {
		return
	}
	pid := 0
	if s.proc.child != nil {
		pid = s.proc.child.PID
	}
	s.tolerate("its output is not collected", s.proc.output.Start(pid))
}
