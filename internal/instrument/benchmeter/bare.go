package benchmeter

import (
	"errors"
	"path/filepath"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/area"
	"github.com/seinit/seinit/internal/format/property/wire"
)

// serveBare starts a server that makes only the system calls that no property service can do
// without. It parses, checks and stores nothing, waits for one client at a time, and is
// in the clients' own process.
func serveBare() error {
	dir := filepath.Dir(wire.Socket)
	if err := errors.Join(unix.Mount("tmpfs", filepath.Dir(dir), "tmpfs", 0, ""), unix.Mkdir(dir, 0o755)); err != nil {
		return err
	}
	page, err := unix.Mmap(-1, 0, 8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANON)
	if err != nil {
		return err
	}
	listener, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		err = errors.Join(unix.Bind(listener, &unix.SockaddrUnix{Name: wire.Socket}), unix.Listen(listener, 64))
	}
	if err == nil {
		stopSysmon()
		go answerAll(listener, (*[2]atomic.Uint32)(unsafe.Pointer(&page[0])))
	}
	return err
}

// answerAll reports no error: the client then gets no answer, and says so.
func answerAll(listener int, serials *[2]atomic.Uint32) {
	buf, success := make([]byte, 128), wire.AppendReply(nil, nil)
	for {
		fd, _, errno := unix.RawSyscall6(unix.SYS_ACCEPT4, uintptr(listener), 0, 0, 0, 0, 0)
		if errno != 0 {
			continue
		}
		size := uint32(len(buf))
		_, _, errno = unix.RawSyscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERSEC, uintptr(unsafe.Pointer(&buf[0])), uintptr(unsafe.Pointer(&size)), 0)
		if _, err := call(unix.SYS_READ, int(fd), buf); err == nil && errno == 0 {
			_, _ = call(unix.SYS_WRITE, int(fd), success)
		}
		hangUp(int(fd))
		area.Wake(&serials[0])
		area.Wake(&serials[1])
	}
}
