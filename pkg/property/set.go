package property

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/property/wire"
)

// A SetError is a refusal to set a property.
type SetError struct {
	Name, Value string
	// Code is the result as bionic numbers it: one of its PROP_ERROR_* values.
	Code uint32
	// Reason says why, for people. Android's init gives none beyond the code.
	Reason string
}

func (e *SetError) Error() string {
	return fmt.Sprintf("cannot set %s to %s: %s", valid.Quote(e.Name), valid.Quote(e.Value), e.Reason)
}

// Is makes a set that the policy forbids match [fs.ErrPermission]. A forbidden
// ctl.* message does not, because Android gives it the code of one that failed.
func (e *SetError) Is(target error) bool {
	return target == fs.ErrPermission && wire.Code(e.Code) == wire.PermissionDenied
}

// Set asks init to set a property. When it returns nil, every reader sees the
// value and, once /data is up, a persist.* value is on disk. A refusal is a
// [*SetError]; any other error means that init was not reached or did not answer.
func (c *Client) Set(name, value string) error {
	if err := valid.Name(name); err != nil {
		return &SetError{name, value, uint32(wire.InvalidName), err.Error()}
	}
	if err := valid.Value(name, value); err != nil {
		return &SetError{name, value, uint32(wire.InvalidValue), err.Error()}
	}
	socket := c.path(wire.Socket)
	if name == "sys.powerctl" && unix.Access(c.path(wire.SystemSocket), unix.W_OK) == nil {
		socket = c.path(wire.SystemSocket)
	}
	refusal, err := ask(socket, wire.AppendRequest(make([]byte, 0, 256), name, value))
	switch {
	case err != nil:
		return fmt.Errorf("cannot set %s: %s: %w", name, socket, err)
	case refusal != nil:
		return &SetError{name, value, uint32(refusal.Code), refusal.Reason}
	}
	return nil
}

// ask makes one request. It does without package net, which init cannot afford to link.
func ask(socket string, request []byte) (*wire.Refusal, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Connect(fd, &unix.SockaddrUnix{Name: socket})
	}
	if err != nil {
		return nil, err
	}
	for len(request) > 0 {
		n, err := unix.SendmsgN(fd, request, nil, nil, unix.MSG_NOSIGNAL)
		if err == nil {
			request = request[n:]
		} else if !errors.Is(err, unix.EINTR) {
			break // init may have said why before it hung up
		}
	}
	// The reply is sent in one piece, so its reason arrives with its code.
	var reply [4 + wire.MaxReason]byte
	for {
		switch n, err := unix.Read(fd, reply[:]); {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return nil, err
		case n < 4:
			return nil, io.ErrUnexpectedEOF
		default:
			return wire.ParseReply(reply[:n]), nil
		}
	}
}
