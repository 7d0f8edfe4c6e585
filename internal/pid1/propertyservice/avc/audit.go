package avc

import (
	"encoding/binary"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
)

// Record renders a decision as libselinux does, which is what audit2allow
// reads. detail names the object and the caller; pass outside text through Field.
func Record(q Query, d Decision, detail string) string {
	verdict, mode := "granted", ""
	if !d.Granted {
		verdict, mode = "denied", fmt.Sprintf(" permissive=%d", digit(d.Proceed))
	}
	return fmt.Sprintf("avc:  %s  { %s } for %s scontext=%s tcontext=%s tclass=%s%s",
		verdict, q.Permission, detail, q.Source, q.Target, q.Class, mode)
}

// Field makes untrusted text safe as the value of a field. As in the kernel's
// records, text that could pass for another field or line is given in
// hexadecimal. It is cut short, so that it cannot push the contexts off the line.
func Field(text string) string {
	const limit = 256
	if strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"'={}`, r) }) {
		return fmt.Sprintf("%X", text[:min(len(text), limit/2)])
	}
	return text[:min(len(text), limit)]
}

// An Auditor sends records to the kernel's audit system, from a goroutine of
// its own: the kernel puts a sender to sleep while the audit daemon is behind.
type Auditor struct {
	log   *klog.Logger
	once  sync.Once
	queue chan string
	lost  atomic.Uint32
}

// NewAuditor returns an Auditor that reports its own troubles to log. It opens
// nothing before the first record.
func NewAuditor(log *klog.Logger) *Auditor { return &Auditor{log: log} }

// Send queues a record, and never blocks.
func (a *Auditor) Send(record string) {
	a.once.Do(func() {
		a.queue = make(chan string, 256)
		a.log.Go("the audit sender", a.run)
	})
	select {
	case a.queue <- record:
	default:
		a.lost.Add(1)
	}
}

func (a *Auditor) run() {
	failing := false
	for record := range a.queue {
		err := send(record)
		if err != nil && !failing {
			a.log.Warnf("avc: cannot write to the audit socket: %v", err)
		}
		failing = err != nil
		if n := a.lost.Swap(0); n > 0 {
			a.log.Warnf("avc: %d records did not reach the audit socket, which was busy", n)
		}
	}
}

func send(record string) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_AUDIT)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	msg := make([]byte, unix.NLMSG_HDRLEN+len(record)+1)
	binary.NativeEndian.PutUint32(msg, uint32(len(msg)))
	binary.NativeEndian.PutUint16(msg[4:], unix.AUDIT_USER_AVC)
	binary.NativeEndian.PutUint16(msg[6:], unix.NLM_F_REQUEST)
	copy(msg[unix.NLMSG_HDRLEN:], record)
	_, err = unix.Write(fd, msg)
	return err
}
