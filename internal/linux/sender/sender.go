// Package sender receives datagrams from a Unix socket, with the kernel's word
// on who sent each.
package sender

import (
	"bytes"
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"
)

// scmSecurity is the kernel's SCM_SECURITY.
const scmSecurity = 3

// A Receiver reads one socket. Its fields describe the last datagram's sender.
type Receiver struct {
	PID, UID uint32
	Context  string // empty without SELinux

	fd      int
	control []byte
	iov     unix.Iovec
	header  unix.Msghdr
}

// New asks the kernel to name the senders on a socket.
func New(fd int) (*Receiver, error) {
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PASSSEC, 1) // a kernel may be built without it
	return &Receiver{fd: fd, control: make([]byte, 512)}, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PASSCRED, 1)
}

// Receive takes the next datagram, cut to fit buf. It neither waits nor makes
// garbage. Descriptors that came along are closed.
func (r *Receiver) Receive(buf []byte) ([]byte, error) {
	r.iov.Base = &buf[0]
	r.iov.SetLen(len(buf))
	r.header = unix.Msghdr{Iov: &r.iov, Iovlen: 1, Control: &r.control[0]}
	r.header.SetControllen(len(r.control))
	n, _, errno := unix.Syscall(unix.SYS_RECVMSG, uintptr(r.fd), uintptr(unsafe.Pointer(&r.header)), unix.MSG_DONTWAIT|unix.MSG_CMSG_CLOEXEC)
	if errno != 0 {
		return nil, errno
	}
	var context []byte
	for rest := r.control[:r.header.Controllen]; len(rest) >= unix.SizeofCmsghdr; {
		header, data, next, err := unix.ParseOneSocketControlMessage(rest)
		if err != nil {
			break
		}
		switch rest = next; header.Type {
		case unix.SCM_CREDENTIALS:
			r.PID, r.UID = binary.NativeEndian.Uint32(data), binary.NativeEndian.Uint32(data[4:])
		case scmSecurity:
			context = bytes.TrimRight(data, "\x00")
		case unix.SCM_RIGHTS:
			for ; len(data) >= 4; data = data[4:] {
				_ = unix.Close(int(binary.NativeEndian.Uint32(data)))
			}
		}
	}
	if r.Context != string(context) {
		r.Context = string(context)
	}
	return buf[:n], nil
}
