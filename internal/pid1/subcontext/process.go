package subcontext

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/rehearsal"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

const (
	// attempts is how often a command is given to a subprocess that dies before it reads it.
	attempts = 3
	// shortLife is the least that a subprocess must have lived to be replaced at once.
	// Otherwise the next command starts one.
	shortLife = time.Second
)

// Properties is the property service, which knows what a domain may read.
type Properties interface {
	Get(name string) string
	CanRead(context, name string) bool
}

// Process is init's hold on the subprocess. It is safe for concurrent use.
type Process struct {
	log        *klog.Logger
	supervisor *supervisor.Supervisor
	props      Properties
	limits     rehearsal.Limits
	profile    release.Profile
	closed     atomic.Bool
	stale      atomic.Bool

	mu    sync.Mutex // held for the length of a command
	child *link      // to the subprocess; nil while there is none
}

// New returns a Process that has started nothing yet.
func New(log *klog.Logger, sup *supervisor.Supervisor, props Properties, limits rehearsal.Limits, profile release.Profile) *Process {
	return &Process{log: log, supervisor: sup, props: props, limits: limits, profile: profile}
}

// Start starts the subprocess, unless it runs.
func (p *Process) Start() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.start()
}

func (p *Process) start() error {
	if p.stale.Swap(false) {
		p.drop()
	}
	if p.child != nil {
		return nil
	}
	if p.closed.Load() {
		return errors.New("the system is shutting down")
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socketpair", err)
	}
	defer func() { _ = unix.Close(pair[1]) }()
	def := &rc.Service{Name: "vendor_init", Seclabel: Context, Args: []string{os.Args[0], Argument, Context, strconv.Itoa(pair[1])}}
	def.Args = append(def.Args, p.limits.Arguments()...)
	if p.profile.Has(release.NoDACReadSearch) {
		def.Args = append(def.Args, overrideOnly)
	}
	done, err := p.supervisor.Exec(def, supervisor.Extra{Keep: pair[1:]})
	if err != nil {
		_ = unix.Close(pair[0])
		return err
	}
	c, born := new(link(pair[0])), time.Now()
	p.child = c
	p.log.Go("vendor_init", func() {
		<-done
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.child != c {
			return
		}
		if p.drop(); time.Since(born) >= shortLife && !p.closed.Load() {
			p.log.Check("restart vendor_init", p.start())
		}
	})
	return nil
}

// drop closes the link, at which the subprocess exits.
func (p *Process) drop() {
	if p.child != nil {
		_ = unix.Close(int(*p.child))
		p.child = nil
	}
}

// Renew has the next command run in a new subprocess, which reads the context files anew. It does not block.
func (p *Process) Renew() { p.stale.Store(true) }

// Close ends the restarts. It does not block.
func (p *Process) Close() { p.closed.Store(true) }

// remoteError is a command's failure in the subprocess.
type remoteError struct{ kind, text string }

func (e remoteError) Error() string { return e.text }

func (e remoteError) Is(target error) bool { return e.kind == absent && target == fs.ErrNotExist }

// Run runs a command, whose words are already expanded.
func (p *Process) Run(words []string) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for range attempts {
		if err = p.start(); err != nil {
			break
		}
		var answer []string
		if err = p.child.send(words...); err == nil {
			answer, err = p.child.receive()
		}
		switch {
		case errors.Is(err, io.EOF):
			// Had it left the command unread, the error would be ECONNRESET. One
			// that may have acted, or that was killed for hanging, is not repeated.
			p.drop()
			return errors.New("vendor_init died during the command")
		case err != nil:
			p.drop()
		case answer[0] == succeeded:
			return nil
		default:
			return remoteError{answer[0], answer[len(answer)-1]}
		}
	}
	return fmt.Errorf("vendor_init does not answer: %w", err)
}

// Property returns a property's value, if vendor_init may read it.
func (p *Process) Property(name string) string {
	if value := p.props.Get(name); value != "" && p.props.CanRead(Context, name) {
		return value
	}
	return ""
}
