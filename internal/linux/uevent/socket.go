package uevent

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Errors of Socket.Read after which reading can go on.
var (
	ErrEmpty    = errors.New("no uevent is waiting")
	ErrOverflow = errors.New("the uevent socket overflowed")
	ErrIgnored  = errors.New("ignored a message")
)

// kernelGroup is the multicast group to which the kernel sends.
const kernelGroup = 1

// Socket receives uevents. It is for one goroutine.
type Socket struct {
	fd      int
	message []byte
	control []byte
}

// Listen opens the uevent socket, with a queue of the given size in bytes.
func Listen(size int) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_KOBJECT_UEVENT)
	if err != nil {
		return nil, os.NewSyscallError("open the uevent socket", err)
	}
	if err = setQueue(fd, size); err == nil {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PASSCRED, 1)
	}
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: kernelGroup})
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, os.NewSyscallError("set up the uevent socket", err)
	}
	return &Socket{fd, make([]byte, MaxMessage), make([]byte, unix.CmsgSpace(unix.SizeofUcred))}, nil
}

func setQueue(fd, size int) error {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) == nil {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size)
}

// Resize changes the size of the queue.
func (s *Socket) Resize(size int) error {
	return os.NewSyscallError("resize the uevent socket", setQueue(s.fd, size))
}

// Close closes the socket.
func (s *Socket) Close() { _ = unix.Close(s.fd) }

// Fd returns the descriptor, for a caller that waits for more than this socket.
func (s *Socket) Fd() int { return s.fd }

// Wait blocks until there is something to read, or the timeout has passed.
func (s *Socket) Wait(timeout time.Duration) {
	// An error is an interruption, or shows again in Read.
	_, _ = unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}}, int(max(timeout, 0).Milliseconds())+1)
}

// Read returns the next event without blocking.
func (s *Socket) Read() (Event, error) {
	n, controlLen, flags, from, err := unix.Recvmsg(s.fd, s.message, s.control, 0)
	switch {
	case errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR):
		return Event{}, ErrEmpty
	case errors.Is(err, unix.ENOBUFS):
		return Event{}, ErrOverflow
	case err != nil:
		return Event{}, os.NewSyscallError("read the uevent socket", err)
	}
	if err := checkSender(from, s.control[:controlLen]); err != nil {
		return Event{}, fmt.Errorf("%w: %w", ErrIgnored, err)
	}
	if flags&unix.MSG_TRUNC != 0 {
		return Event{}, fmt.Errorf("%w: longer than the limit of %d bytes", ErrIgnored, MaxMessage)
	}
	e, err := Parse(string(s.message[:n]))
	if err != nil {
		return Event{}, fmt.Errorf("%w: %w", ErrIgnored, err)
	}
	return e, nil
}

// checkSender accepts only what the kernel itself has broadcast. The port alone
// does not show that: since Linux 4.18 a process with CAP_SYS_ADMIN can have the
// kernel relay any text from port 0. Such a message keeps its writer's
// credentials, whereas the kernel's own have pid 0.
func checkSender(from unix.Sockaddr, control []byte) error {
	sender, ok := from.(*unix.SockaddrNetlink)
	if !ok || len(control) < unix.CmsgLen(unix.SizeofUcred) {
		return errors.New("it has no sender")
	}
	header, data, _, err := unix.ParseOneSocketControlMessage(control)
	if err != nil {
		return err
	}
	creds, err := unix.ParseUnixCredentials(&unix.SocketControlMessage{Header: header, Data: data})
	if err != nil {
		return err
	}
	if sender.Pid != 0 || sender.Groups != kernelGroup || creds.Pid != 0 || creds.Uid != 0 {
		return fmt.Errorf("it comes from pid %d, uid %d, not from the kernel", creds.Pid, creds.Uid)
	}
	return nil
}
