package launch

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/pid1/cgroup"
	"github.com/seinit/seinit/internal/pid1/relay"
	"github.com/seinit/seinit/internal/pid1/spawn"
)

// process implements supervisor.Process.
type process struct {
	child   *spawn.Process
	domain  string
	group   *cgroup.Group
	output  *relay.Output // nil unless it is collected
	tail    *tail         // nil unless its end is kept
	sockets []string
	reports *reports // nil unless it has something to report
	spare   bool     // its descendants outlive it, unless it was told to stop
	relays  bool     // it is the first of a pid namespace, and passes signals on
	endSpan func()
}

func (p *process) PID() int { return p.child.PID }

func (p *process) Domain() string { return p.domain }

func (p *process) Signal(sig unix.Signal) {
	p.spare = false
	pid := p.child.PID
	if p.relays && sig != unix.SIGKILL {
		_ = unix.Kill(pid, sig)
		return
	}
	// It may have left its process group, or be just about to make it.
	if pgid, err := unix.Getpgid(pid); err != nil || pgid != pid {
		_ = unix.Kill(pid, sig)
	}
	_ = unix.Kill(-pid, sig)
	p.group.Signal(sig, pid)
}

func (p *process) Finish() error {
	if !p.spare {
		// The number is not reused for as long as the process group has a member.
		_ = unix.Kill(-p.child.PID, unix.SIGKILL)
	}
	if p.output != nil {
		p.output.Flush()
	}
	p.cleanUp()
	p.endSpan()
	defer p.child.Release()
	return p.child.Failure()
}

func (p *process) Reaped() bool {
	return errors.Is(unix.Waitid(unix.P_PID, p.child.PID, new(unix.Siginfo), unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil), unix.ECHILD)
}

func (p *process) Gone() bool { return p.spare || len(p.group.Members()) == 0 }

func (p *process) cleanUp() {
	if p.tail != nil {
		p.tail.close()
	}
	p.reports.close()
	for _, name := range p.sockets {
		_ = unix.Unlink(name)
	}
	if p.group != nil {
		p.group.Remove(!p.spare)
	}
}
