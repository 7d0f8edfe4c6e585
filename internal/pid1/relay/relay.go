// Package relay passes the output of services, and the datagrams of /dev/log, to
// logd. A program waits when its pipe or socket is full, and dies of SIGPIPE when
// nobody reads. So init, which is always there, does the reading, and drops
// what logd is too slow to take. It does not look into the text.
package relay

import (
	"bytes"
	"errors"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/relaypacket"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/sender"
)

const (
	// pause lets small writes gather, and bounds what a flood costs init.
	pause = time.Millisecond
	// lineTimeout is how long an unfinished line waits for its end.
	lineTimeout = 5 * time.Second
	// datagramsPerTurn are read before the next source has its turn.
	datagramsPerTurn = 64
)

// A Relay is safe for concurrent use.
type Relay struct {
	// Reader is logd's end. It outlasts each logd, and so does what waits in it.
	Reader int

	writer   int
	epoll    int
	poller   *os.File // epoll, for Go's own poller to wait on
	log      *klog.Logger
	maxPipes int

	mu       sync.Mutex
	outputs  map[int]*Output // by the descriptor that init reads
	syslog   *sender.Receiver
	backlog  backlog
	full     bool // epoll is watching for room in writer
	in, wire []byte
}

// New returns a relay, on which the caller runs Serve.
func New(log *klog.Logger) (*Relay, error) {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return nil, os.NewSyscallError("getrlimit", err)
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	r := &Relay{
		log: log, Reader: pair[0], writer: pair[1], maxPipes: int(min(files.Cur, 1<<20) / 2),
		outputs: map[int]*Output{}, in: make([]byte, relaypacket.MaxData),
	}
	if r.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		_, _ = unix.Close(pair[0]), unix.Close(pair[1])
		return nil, os.NewSyscallError("epoll_create", err)
	}
	err = errors.Join(unix.SetNonblock(r.epoll, true), r.watch(unix.EPOLL_CTL_ADD, r.writer, 0))
	r.poller = os.NewFile(uintptr(r.epoll), "relay")
	return r, err
}

func (r *Relay) watch(op, fd int, events uint32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(r.epoll, op, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)}))
}

// AddSyslog takes over a bound datagram socket.
func (r *Relay) AddSyslog(fd int) (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.syslog, err = sender.New(fd); err != nil {
		return err
	}
	return r.watch(unix.EPOLL_CTL_ADD, fd, unix.EPOLLIN)
}

// Serve relays for ever. While nothing is written it neither wakes nor holds a thread.
func (r *Relay) Serve() error {
	raw, err := r.poller.SyscallConn()
	events, ready := make([]unix.EpollEvent, 32), 0
	poll := func(uintptr) bool {
		ready, _ = unix.EpollWait(r.epoll, events, 0)
		return ready != 0
	}
	for err == nil {
		if err = raw.Read(poll); err == nil && ready > 0 {
			r.turn(events[:ready])
			time.Sleep(pause)
		}
	}
	return err
}

// turn serves each ready source once. An event may be stale, so none may wait.
func (r *Relay) turn(events []unix.EpollEvent) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range events {
		if o := r.outputs[int(e.Fd)]; o != nil {
			o.read()
		} else if int(e.Fd) == r.writer {
			r.backlog.drain(r.write)
		} else if r.syslog != nil {
			r.readSyslog()
		}
	}
	r.watchForRoom()
}

func (r *Relay) readSyslog() {
	for range datagramsPerTurn {
		data, err := r.syslog.Receive(r.in[:2*relaypacket.MaxLine])
		if err != nil {
			return
		}
		r.send(relaypacket.Packet{Syslog: true, PID: r.syslog.PID, UID: r.syslog.UID, Name: r.syslog.Context, Data: data})
	}
}

func (r *Relay) send(p relaypacket.Packet) {
	p.Time = time.Now().UnixNano()
	if !r.backlog.empty() || !r.write(p) {
		r.backlog.add(p)
		r.watchForRoom()
	}
}

func (r *Relay) write(p relaypacket.Packet) bool {
	r.wire = p.Append(r.wire[:0])
	_, err := unix.Write(r.writer, r.wire)
	return err == nil
}

func (r *Relay) watchForRoom() {
	if full := !r.backlog.empty(); full != r.full {
		events := uint32(0)
		if r.full = full; full {
			events = unix.EPOLLOUT
		}
		_ = r.watch(unix.EPOLL_CTL_MOD, r.writer, events) // a change needs no resource
	}
}

// An Output is the pipe of one run of a service. It lasts until the last
// process that holds it has ended.
type Output struct {
	// Writer is for the child. The caller closes it.
	Writer int

	relay   *Relay
	fd      int // -1 once it is closed
	from    relaypacket.Packet
	partial []byte
	timer   *time.Timer // runs while there is a partial line
}

var errTooMany = errors.New("half of init's descriptors are pipes already")

// Open makes a pipe. The caller then calls Start, even if no child came of it.
func (r *Relay) Open(name string, uid uint32) (*Output, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.outputs) >= r.maxPipes {
		return nil, errTooMany
	}
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC); err != nil {
		return nil, os.NewSyscallError("pipe", err)
	}
	// Writing to /dev/stderr opens the pipe anew, under whatever user the service has by then.
	_ = unix.Fchmod(ends[1], 0o622)
	_, _ = unix.FcntlInt(uintptr(ends[0]), unix.F_SETFL, unix.O_NONBLOCK)
	return &Output{Writer: ends[1], relay: r, fd: ends[0], from: relaypacket.Packet{Name: name, UID: uid}}, nil
}

// Start begins to pass on what is written, as the lines of a process.
func (o *Output) Start(pid int) error {
	r := o.relay
	r.mu.Lock()
	defer r.mu.Unlock()
	o.from.PID, r.outputs[o.fd] = uint32(pid), o
	return r.watch(unix.EPOLL_CTL_ADD, o.fd, unix.EPOLLIN)
}

// Flush passes on all that has been written. Called when the service has ended,
// it puts its last words ahead of what follows from that.
func (o *Output) Flush() {
	const pipeSize = 64 << 10
	o.relay.mu.Lock()
	defer o.relay.mu.Unlock()
	// A descendant may still be writing.
	for n := 0; n <= pipeSize/(relaypacket.MaxData-relaypacket.MaxLine) && o.fd >= 0 && o.read(); n++ {
	}
	o.endLine()
}

// read passes on the whole lines of one read, and reports whether there was anything.
func (o *Output) read() bool {
	r := o.relay
	held := copy(r.in, o.partial)
	n, err := unix.Read(o.fd, r.in[held:])
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
		return false
	}
	if n <= 0 {
		o.endLine()
		delete(r.outputs, o.fd)
		// Closing is not enough while a child that has yet to exec holds a copy.
		_, _ = r.watch(unix.EPOLL_CTL_DEL, o.fd, 0), unix.Close(o.fd)
		o.fd = -1
		return false
	}
	text := r.in[:held+n]
	whole := bytes.LastIndexByte(text, '\n') + 1
	for len(text)-whole > relaypacket.MaxLine {
		whole += relaypacket.Fit(text[whole:])
	}
	o.send(text[:whole])
	o.partial = append(o.partial[:0], text[whole:]...)
	switch {
	case len(o.partial) == 0 && o.timer != nil:
		o.timer.Stop()
	case len(o.partial) == 0:
	case o.timer == nil:
		o.timer = o.relay.log.After(lineTimeout, "relaying output", o.Flush)
	default:
		o.timer.Reset(lineTimeout)
	}
	return true
}

func (o *Output) endLine() {
	o.send(o.partial)
	o.partial = nil
}

func (o *Output) send(text []byte) {
	if p := o.from; len(text) > 0 {
		p.Data = text
		o.relay.send(p)
	}
}
