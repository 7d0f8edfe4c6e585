package propertyservice

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/linux/footprint"
)

const (
	socketContext = "u:object_r:property_socket:s0"
	systemGroup   = 1000

	// listenQueue is short, since a client waits behind all that a flood has queued.
	listenQueue = 64
	// spareCount is enough for a client, and for the policy query that it causes.
	spareCount = 2
	// acceptPause is how long new clients wait when none can be accepted.
	acceptPause = 100 * time.Millisecond
)

// A server is the loop that serves both sockets. A whole request costs it one
// pass and no other goroutine.
type server struct {
	*Service
	epoll     int
	listeners [2]int
	slow      []*slowClient // oldest first

	// spare descriptors are closed when init has no others left.
	spare []int
	// resume is when to accept again. It is zero unless accepting is paused.
	resume  time.Time
	failing bool // accepting has failed, and that has been logged

	lastContext string
	ready       [32]unix.EpollEvent
	buf         [8192]byte
}

func listen(s *Service) (*server, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create", err)
	}
	v := &server{Service: s, epoll: epoll}
	bind := func() (err error) {
		if v.listeners[0], err = v.bind(wire.Socket, 0o666, 0); err == nil {
			v.listeners[1], err = v.bind(wire.SystemSocket, 0o660, systemGroup)
		}
		return err
	}
	if err := os.MkdirAll(filepath.Dir(s.config.Root.Path(wire.Socket)), 0o755); err != nil {
		return nil, err
	}
	if s.avc != nil {
		err = s.system.withFileCreate(socketContext, bind)
	} else {
		err = bind()
	}
	v.restock()
	return v, err
}

func (v *server) bind(name string, mode uint32, group int) (int, error) {
	path := v.config.Root.Path(name)
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrUnix{Name: path})
	}
	if err == nil && group != 0 && os.Geteuid() == 0 {
		err = unix.Lchown(path, 0, group)
	}
	if err == nil {
		err = unix.Chmod(path, mode)
	}
	if err == nil {
		err = unix.Listen(fd, listenQueue)
	}
	if err == nil {
		err = v.watch(unix.EPOLL_CTL_ADD, fd, unix.EPOLLIN)
	}
	if err != nil {
		return -1, &fs.PathError{Op: "listen", Path: path, Err: err}
	}
	return fd, nil
}

func (v *server) watch(op, fd int, events uint32) error {
	return unix.EpollCtl(v.epoll, op, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)})
}

func (v *server) run() {
	for {
		if v.log.Guard("the property service", v.loop) != nil {
			time.Sleep(acceptPause) // a fault that repeats must not take the CPU
		}
	}
}

func (v *server) loop() error {
	for {
		timeout := v.tend()
		n, err := footprint.BlockingSyscall(unix.SYS_EPOLL_PWAIT, uintptr(v.epoll), uintptr(unsafe.Pointer(&v.ready[0])), uintptr(len(v.ready)), uintptr(timeout))
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		for _, event := range v.ready[:max(n, 0)] {
			if fd := int(event.Fd); fd == v.listeners[0] || fd == v.listeners[1] {
				v.accept(fd)
			} else {
				v.readMore(fd)
			}
		}
	}
}

// tend does what is due, and returns the milliseconds until more is: -1 when idle.
func (v *server) tend() int {
	if len(v.slow) == 0 && v.resume.IsZero() {
		return -1
	}
	now := time.Now()
	if !v.resume.IsZero() && !now.Before(v.resume) {
		v.resume = time.Time{}
		v.setAccepting(unix.EPOLLIN)
	}
	next := v.expire(now)
	if next.IsZero() || !v.resume.IsZero() && v.resume.Before(next) {
		next = v.resume
	}
	if next.IsZero() {
		return -1
	}
	return int(next.Sub(now).Milliseconds()) + 1
}

func (v *server) setAccepting(events uint32) {
	for _, fd := range v.listeners {
		_ = v.watch(unix.EPOLL_CTL_MOD, fd, events)
	}
}

func (v *server) restock() {
	for len(v.spare) < spareCount {
		// Not a dup: the limit that was reached may be the system's, on open files.
		fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
		if err != nil {
			return
		}
		v.spare = append(v.spare, fd)
	}
}

func (v *server) releaseSpare() {
	for _, spare := range v.spare {
		closeFD(spare)
	}
	v.spare = v.spare[:0]
}

// accept is unix.Accept4 without the garbage that it makes of the peer's address.
func accept(listener int) (int, unix.Errno) {
	fd, _, errno := unix.Syscall6(unix.SYS_ACCEPT4, uintptr(listener), 0, 0, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0, 0)
	return int(fd), errno
}

// accept serves a client, if there is one.
func (v *server) accept(listener int) {
	fd, errno := accept(listener)
	if errno == unix.EMFILE || errno == unix.ENFILE {
		if len(v.spare) == 0 {
			v.evict("init ran out of descriptors")
		}
		v.releaseSpare()
		fd, errno = accept(listener)
	}
	switch errno {
	case 0:
		v.failing = false
		v.greet(fd)
	case unix.EAGAIN, unix.EINTR, unix.ECONNABORTED:
	default:
		// The socket stays readable, so trying again at once would spin.
		if !v.failing {
			v.log.Errorf("the property service cannot accept clients for now: %v", errno)
		}
		v.failing, v.resume = true, time.Now().Add(acceptPause)
		v.setAccepting(0)
	}
	v.restock()
}

// receive returns what has arrived on fd, and whether more can follow.
func (v *server) receive(fd int) (data []byte, open bool) {
	n, err := unix.Read(fd, v.buf[:])
	if err != nil {
		return nil, errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR)
	}
	return v.buf[:n], n > 0
}

// greet serves a new client, or keeps it until the rest of its request arrives.
func (v *server) greet(fd int) {
	c := caller{fd: fd}
	if v.avc != nil {
		// Asked first, which gives the client time to write.
		n, err := v.system.peerContext(fd, v.buf[:])
		if err != nil {
			v.answer(&c, "", wire.Refuse(wire.PermissionDenied, "cannot tell the caller's context: %v", err))
			return
		}
		if v.lastContext != string(v.buf[:n]) {
			v.lastContext = string(v.buf[:n])
		}
		c.context = v.lastContext
	}
	data, open := v.receive(fd)
	if request, refusal, done := parse(&c, data, open); done {
		v.serve(&c, request, refusal)
	} else {
		v.park(c, data)
	}
}

// parse reports whether a client has said all that it will.
func parse(c *caller, data []byte, open bool) (wire.Request, *wire.Refusal, bool) {
	request, done, refusal := wire.Parse(data)
	c.legacy = request.Legacy
	if !done && refusal == nil && !open {
		refusal = wire.Unfinished(data, "the client hung up")
	}
	return request, refusal, done || refusal != nil
}

// serve carries out a request that is not refused already. A panic fails it alone.
func (v *server) serve(c *caller, r wire.Request, refusal *wire.Refusal) {
	if refusal == nil {
		if err := v.log.Guard("a property request", func() error { refusal = v.attempt(c, r); return nil }); err != nil {
			refusal = wire.Refuse(wire.SetFailed, "internal error: %v", err)
		}
	}
	if !c.deferred {
		v.answer(c, r.Name, refusal)
	}
	c.change.Wake()
}

// attempt makes a request, and again if the client itself took init's last descriptor.
func (v *server) attempt(c *caller, r wire.Request) *wire.Refusal {
	refusal := v.request(c, r.Name, r.Value)
	if c.starved {
		v.releaseSpare()
		defer v.restock()
		return v.request(c, r.Name, r.Value)
	}
	return refusal
}

// answer gives a client its result, once the log has what it caused. name is empty if it sent none.
func (s *Service) answer(c *caller, name string, refusal *wire.Refusal) {
	if refusal != nil {
		s.logRefusal(c, name, refusal)
	}
	fd, legacy := c.fd, c.legacy
	if c.reported {
		s.reporter.afterReports(func() { hangUp(fd, legacy, refusal) })
	} else {
		hangUp(fd, legacy, refusal)
	}
}

func (s *Service) logRefusal(c *caller, name string, refusal *wire.Refusal) {
	what, who := "a property request", c.who()
	if name != "" {
		what = "to set property " + valid.Quote(name)
	}
	s.report(c, func() { s.log.Errorf("refused %s from pid %d, uid %d: %v", what, who.Pid, who.Uid, refusal) })
}

func hangUp(fd int, legacy bool, refusal *wire.Refusal) {
	if !legacy {
		var success [4]byte
		reply := wire.AppendReply(success[:0], refusal)
		// The socket's buffer is empty and larger than any reply. A client that has left is no error.
		_ = unix.Send(fd, reply, unix.MSG_NOSIGNAL)
	}
	closeFD(fd)
}

func closeFD(fd int) { _ = unix.Close(fd) }
