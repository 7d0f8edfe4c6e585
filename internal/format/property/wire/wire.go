// Package wire is the protocol of the property service's sockets.
//
// A connection carries one request, in the machine's byte order. The legacy
// request is the word 1, a 32-byte name and a 92-byte value, and is answered by
// closing. The current one is the word 0x20001 and two strings, each after a
// word that gives its length, and is answered with a Code. A Code other than
// Success may be followed by its reason as text, which bionic never reads.
package wire

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/seinit/seinit/internal/format/property/valid"
)

// The service's sockets. Only the system group may use the second, so a flood
// on the first cannot keep it from shutting the machine down.
const (
	Socket       = "/dev/socket/property_service"
	SystemSocket = "/dev/socket/property_service_for_system"
)

// MaxReason is the most text, in bytes, that follows a Code.
const MaxReason = 1024

const (
	cmdLegacy  = 1
	cmdCurrent = 0x00020001

	legacyName = 32
	legacySize = 4 + legacyName + valid.MaxValue + 1
)

// A Code is the result of a request, numbered as in bionic.
type Code uint32

// The results.
const (
	Success          Code = 0x00
	ReadCommand      Code = 0x04
	ReadData         Code = 0x08
	ReadOnly         Code = 0x0b
	InvalidName      Code = 0x10
	InvalidValue     Code = 0x14
	PermissionDenied Code = 0x18
	InvalidCommand   Code = 0x1b
	ControlFailed    Code = 0x20
	SetFailed        Code = 0x24
)

// String describes the result.
func (c Code) String() string {
	switch c {
	case Success:
		return "success"
	case ReadCommand, ReadData:
		return "the request did not arrive whole"
	case ReadOnly:
		return "the property is read-only and already set"
	case InvalidName:
		return "invalid name"
	case InvalidValue:
		return "invalid value"
	case PermissionDenied:
		return "permission denied"
	case InvalidCommand:
		return "unknown command"
	case ControlFailed:
		return "the control message was refused or failed"
	case SetFailed:
		return "the value could not be stored"
	}
	return fmt.Sprintf("unknown result %#x", uint32(c))
}

// A Refusal is a failed request: the code for programs, the reason for people.
type Refusal struct {
	Code   Code
	Reason string
}

func (r *Refusal) Error() string { return r.Reason }

// Refuse returns a Refusal with a formatted reason.
func Refuse(code Code, format string, args ...any) *Refusal {
	return &Refusal{code, fmt.Sprintf(format, args...)}
}

// A Request asks to set a property.
type Request struct {
	Name, Value string
	Legacy      bool // the caller reads no reply
}

// AppendRequest appends a request in the current protocol to b.
func AppendRequest(b []byte, name, value string) []byte {
	b = binary.NativeEndian.AppendUint32(b, cmdCurrent)
	b = append(binary.NativeEndian.AppendUint32(b, uint32(len(name))), name...)
	return append(binary.NativeEndian.AppendUint32(b, uint32(len(value))), value...)
}

// Parse decodes the bytes received so far. If they are the start of a request,
// it returns neither done nor a refusal. Nothing is allocated until a request is
// whole, so a claimed length costs the service nothing.
func Parse(b []byte) (r Request, done bool, refusal *Refusal) {
	if len(b) < 4 {
		return r, false, nil
	}
	switch cmd := binary.NativeEndian.Uint32(b); cmd {
	case cmdLegacy:
		r.Legacy = true
		if len(b) < legacySize {
			return r, false, nil
		}
		r.Name, r.Value = fixed(b[4:4+legacyName]), fixed(b[4+legacyName:legacySize])
		return r, true, nil
	case cmdCurrent:
		var fields [2][]byte
		b = b[4:]
		for i := range fields {
			if len(b) < 4 {
				return r, false, nil
			}
			n := binary.NativeEndian.Uint32(b)
			if n > valid.MaxLong {
				return r, false, Refuse(ReadData, "the request claims a string of %d bytes; the limit is %d", n, valid.MaxLong)
			}
			if b = b[4:]; len(b) < int(n) {
				return r, false, nil
			}
			fields[i], b = b[:n], b[n:]
		}
		r.Name, r.Value = string(fields[0]), string(fields[1])
		return r, true, nil
	default:
		return r, false, Refuse(InvalidCommand, "unknown command %#x", cmd)
	}
}

// fixed reads a C string from a field whose last byte counts as NUL.
func fixed(field []byte) string {
	s, _, _ := bytes.Cut(field[:len(field)-1], []byte{0})
	return string(s)
}

// Unfinished returns the refusal for a request that stopped after the bytes b.
func Unfinished(b []byte, why string) *Refusal {
	code := ReadData
	if len(b) < 4 {
		code = ReadCommand
	}
	return Refuse(code, "%s after %d bytes of the request", why, len(b))
}

// AppendReply appends the reply to b: success if refusal is nil.
func AppendReply(b []byte, refusal *Refusal) []byte {
	if refusal == nil {
		return binary.NativeEndian.AppendUint32(b, uint32(Success))
	}
	b = binary.NativeEndian.AppendUint32(b, uint32(refusal.Code))
	return append(b, refusal.Reason[:min(len(refusal.Reason), MaxReason)]...)
}

// ParseReply decodes a reply of at least four bytes. Success is nil.
func ParseReply(b []byte) *Refusal {
	code := Code(binary.NativeEndian.Uint32(b))
	switch {
	case code == Success:
		return nil
	case len(b) == 4:
		return &Refusal{code, code.String()}
	}
	return &Refusal{code, string(b[4:])}
}
