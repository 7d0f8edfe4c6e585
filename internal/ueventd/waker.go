package ueventd

import (
	"encoding/binary"
	"errors"
	"os"
	"os/signal"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/footprint"
)

const forever time.Duration = -1

// A waker lets SIGHUP and other goroutines end the wait for an event.
type waker struct {
	fd     int
	hungUp atomic.Bool
}

func newWaker() (*waker, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	w := &waker{fd: fd}
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, unix.SIGHUP)
	go func() {
		for range hangups {
			w.hungUp.Store(true)
			w.wake()
		}
	}()
	return w, nil
}

func (w *waker) wake() {
	_, _ = unix.Write(w.fd, binary.NativeEndian.AppendUint64(nil, 1)) // fails only when it is awake many times over
}

// wait returns false if the timeout passed with no call to wake and nothing to read from socket.
func (w *waker) wait(socket int, timeout time.Duration) bool {
	var limit *unix.Timespec
	if timeout != forever {
		limit = new(unix.NsecToTimespec(int64(timeout)))
	}
	fds := [...]unix.PollFd{{Fd: int32(w.fd), Events: unix.POLLIN}, {Fd: int32(socket), Events: unix.POLLIN}}
	n, err := 0, error(unix.EINTR)
	for errors.Is(err, unix.EINTR) {
		n, err = footprint.BlockingSyscall(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&fds)), uintptr(len(fds)), uintptr(unsafe.Pointer(limit)), 0)
	}
	if fds[0].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(w.fd, count[:])
	}
	return n != 0
}
