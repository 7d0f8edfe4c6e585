package logwire

import (
	"bytes"
	"encoding/hex"
)

// fromSeverity maps the levels that syslog and the kernel share.
func fromSeverity(n uint64) Priority {
	return [8]Priority{Fatal, Fatal, Fatal, Error, Warn, Info, Info, Debug}[n&7]
}

// cutNumber reads the digits before the byte end.
func cutNumber(b []byte, end byte) (n uint64, rest []byte, ok bool) {
	const maxDigits = 18
	for i, c := range b {
		if c == end && i > 0 {
			return n, b[i+1:], true
		}
		if c < '0' || c > '9' || i == maxDigits {
			break
		}
		n = n*10 + uint64(c-'0')
	}
	return 0, b, false
}

// cutTag splits "TAG: text" and "TAG[PID]: text". The pid is only the sender's word, and is dropped.
func cutTag(b, otherwise []byte) (tag, text []byte) {
	word, text, _ := bytes.Cut(b, []byte{' '})
	word, ok := bytes.CutSuffix(word, []byte{':'})
	if tag, _, _ = bytes.Cut(word, []byte{'['}); !ok || len(tag) == 0 || len(tag) > MaxTag {
		return otherwise, b
	}
	return tag, text
}

var syslogTag, kernelTag, kmsgTag = []byte("syslog"), []byte("kernel"), []byte("kmsg")

// ParseSyslog reads a datagram of /dev/log: RFC 3164 as the C libraries send it,
// RFC 5424, or bare text. It fills in the priority, tag and message, which point into b.
func ParseSyslog(b []byte) Entry {
	e := Entry{Buffer: Main, Priority: Info}
	b = bytes.TrimRight(b, "\x00\n")
	if rest, ok := bytes.CutPrefix(b, []byte{'<'}); ok {
		if n, rest, ok := cutNumber(rest, '>'); ok {
			e.Priority, b = fromSeverity(n), rest
		}
	}
	const stamp = len("Jan  2 15:04:05 ")
	if len(b) >= stamp && b[3] == ' ' && b[6] == ' ' && b[9] == ':' && b[12] == ':' && b[15] == ' ' {
		b = b[stamp:]
	} else if word, rest, _ := bytes.Cut(b, []byte{' '}); isTimestamp(word) {
		b = rest
	}
	if e.Tag, e.Message = cutTag(b, syslogTag); bytes.HasPrefix(b, []byte("1 ")) {
		// VERSION TIME HOST PROGRAM PID ID, and then structured data or "-"
		if f := bytes.SplitN(b, []byte{' '}, 7); len(f) == 7 && (string(f[1]) == "-" || isTimestamp(f[1])) {
			if e.Message = bytes.TrimPrefix(bytes.TrimPrefix(f[6], []byte("- ")), []byte("\ufeff")); string(f[3]) != "-" {
				e.Tag = f[3]
			}
		}
	}
	e.Tag, _, _ = bytes.Cut(e.Tag, []byte{0})
	e.clip()
	return e
}

// isTimestamp reports whether a word starts as RFC 3339's do.
func isTimestamp(word []byte) bool {
	return len(word) >= len("2006-01-02T15:04:05") && word[4] == '-' && word[7] == '-' && word[10] == 'T'
}

// A KernelRecord is one read of /dev/kmsg. Its Time counts from the boot.
type KernelRecord struct {
	Entry
	Sequence uint64
	Text     []byte // the tag and the message, as they were written
	// FromKernel is false for what a program wrote, which the kernel never lets pass for its own.
	FromKernel bool
}

// ParseKernel reads a record, and undoes its escapes in place.
func ParseKernel(b []byte) (r KernelRecord, ok bool) {
	var fields [3]uint64
	for i := range fields {
		if fields[i], b, ok = cutNumber(b, ','); !ok {
			return r, false
		}
	}
	if _, b, ok = bytes.Cut(b, []byte{';'}); !ok {
		return r, false
	}
	b, _, _ = bytes.Cut(b, []byte{'\n'}) // a device's attributes follow
	text := b[:0]
	for len(b) > 0 {
		c, size := [1]byte{b[0]}, 1
		if len(b) >= 4 && b[0] == '\\' && b[1] == 'x' {
			if _, err := hex.Decode(c[:], b[2:4]); err == nil {
				size = 4
			}
		}
		text, b = append(text, c[0]), b[size:]
	}
	r.Text, r.Entry = text, Entry{Buffer: Kernel, Priority: fromSeverity(fields[0]), Time: int64(fields[2]) * 1000, Tag: kernelTag, Message: text}
	if r.Sequence, r.FromKernel = fields[1], fields[0]>>3 == 0; !r.FromKernel {
		if r.Tag, r.Message = cutTag(text, kmsgTag); bytes.Equal(r.Tag, kernelTag) || bytes.IndexByte(r.Tag, 0) >= 0 {
			r.Tag, r.Message = kmsgTag, text
		}
	}
	r.clip()
	return r, true
}
