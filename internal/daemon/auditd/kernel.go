package auditd

import (
	"encoding/binary"
	"errors"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// backlog is how many records the kernel keeps for a daemon that is behind.
const backlog = 1024

var errResigned = errors.New("no longer the audit daemon")

// status is the kernel's struct audit_status.
type status struct {
	Mask, Enabled, Failure, PID, RateLimit, BacklogLimit, Lost, Backlog, Features, BacklogWait uint32
}

// kernel is the audit system. Records come on one socket, and answers on another.
type kernel struct {
	records  *os.File
	buf      []byte
	resigned atomic.Bool

	mu      sync.Mutex
	control int
}

func register() (*kernel, error) {
	var fds [2]int
	for i := range fds {
		var err error
		if fds[i], err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_AUDIT); err != nil {
			return nil, err
		}
	}
	k := &kernel{records: os.NewFile(uintptr(fds[0]), "audit socket"), buf: make([]byte, 16<<10), control: fds[1]}
	// The kernel grants no more than net.core.rmem_max.
	_ = unix.SetsockoptInt(fds[0], unix.SOL_SOCKET, unix.SO_RCVBUF, 1<<20)
	old, err := k.status()
	if err != nil {
		return nil, err
	}
	// A wait of 0 has the kernel count a record as lost in place of stalling its process.
	limits := status{Mask: unix.AUDIT_STATUS_BACKLOG_LIMIT | unix.AUDIT_STATUS_BACKLOG_WAIT_TIME, BacklogLimit: max(old.BacklogLimit, backlog)}
	if _, err := k.ask(unix.AUDIT_SET, limits.bytes()); err != nil {
		return nil, err
	}
	// Records go to the socket that asks, and so does a refusal, which receive returns.
	return k, request(fds[0], unix.AUDIT_SET, 0, status{Mask: unix.AUDIT_STATUS_PID, PID: uint32(os.Getpid())}.bytes())
}

func (s status) bytes() []byte {
	data, _ := binary.Append(nil, binary.NativeEndian, s) // fails only for a type of no fixed size
	return data
}

func request(fd int, kind, flags uint16, data []byte) error {
	msg := make([]byte, unix.NLMSG_HDRLEN, unix.NLMSG_HDRLEN+len(data))
	binary.NativeEndian.PutUint32(msg, uint32(cap(msg)))
	binary.NativeEndian.PutUint16(msg[4:], kind)
	binary.NativeEndian.PutUint16(msg[6:], unix.NLM_F_REQUEST|flags)
	_, err := unix.Write(fd, append(msg, data...))
	return err
}

// read returns the next message if it is the kernel's, and kind 0 for any other.
// It goes by the datagram's length, since a record's header understates its own.
func read(fd int, buf []byte) (kind uint16, data []byte, err error) {
	n, from, err := unix.Recvfrom(fd, buf, 0)
	if sender, ok := from.(*unix.SockaddrNetlink); err != nil || !ok || sender.Pid != 0 || n < unix.NLMSG_HDRLEN {
		return 0, nil, err
	}
	kind, data = binary.NativeEndian.Uint16(buf[4:]), buf[unix.NLMSG_HDRLEN:n]
	if kind == unix.NLMSG_ERROR && len(data) >= 4 {
		if code := int32(binary.NativeEndian.Uint32(data)); code != 0 {
			err = syscall.Errno(-code)
		}
	}
	return kind, data, err
}

// ask makes a request and waits for its outcome.
func (k *kernel) ask(kind uint16, data []byte) ([]byte, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	flags, want := uint16(unix.NLM_F_ACK), uint16(unix.NLMSG_ERROR)
	if kind == unix.AUDIT_GET {
		flags, want = 0, kind
	}
	if err := request(k.control, kind, flags, data); err != nil {
		return nil, err
	}
	for buf := make([]byte, 512); ; {
		const timeout = 10000 // ms
		if n, err := unix.Poll([]unix.PollFd{{Fd: int32(k.control), Events: unix.POLLIN}}, timeout); n == 0 && err == nil {
			return nil, os.ErrDeadlineExceeded
		}
		if got, answer, err := read(k.control, buf); got == want || err != nil && !errors.Is(err, unix.EAGAIN) {
			return answer, err
		}
	}
}

func (k *kernel) status() (s status, err error) {
	answer, err := k.ask(unix.AUDIT_GET, nil)
	padded := s.bytes() // older kernels have fewer fields
	copy(padded, answer)
	_, _ = binary.Decode(padded, binary.NativeEndian, &s)
	return s, err
}

// resign hands the records back to the kernel's log. Those in the socket can still be received.
func (k *kernel) resign() {
	_, _ = k.ask(unix.AUDIT_SET, status{Mask: unix.AUDIT_STATUS_PID}.bytes()) // closing the socket does it too
	k.resigned.Store(true)
	_ = k.records.SetReadDeadline(time.Now())
}

// receive returns the records that are there. It waits for the first, up to limit if that is not 0.
func (k *kernel) receive(limit time.Duration) (records []record, err error) {
	raw, err := k.records.SyscallConn()
	if err != nil {
		return nil, err
	}
	drain := func(fd uintptr) (done bool) {
		for len(records) < backlog {
			kind, data, failed := read(int(fd), k.buf)
			if failed != nil {
				if !errors.Is(failed, unix.EAGAIN) {
					err = failed
				}
				break
			}
			if text := strings.TrimRight(string(data), "\x00\n"); kind != unix.AUDIT_EOE && strings.HasPrefix(text, "audit(") {
				records = append(records, record{kind, text})
			}
		}
		return records != nil || err != nil
	}
	var deadline time.Time
	if limit > 0 {
		deadline = time.Now().Add(limit)
	}
	_ = k.records.SetReadDeadline(deadline)
	if !k.resigned.Load() {
		if failed := raw.Read(drain); !errors.Is(failed, os.ErrDeadlineExceeded) {
			return records, errors.Join(err, failed)
		}
		return records, err
	}
	if failed := raw.Control(func(fd uintptr) { drain(fd) }); failed != nil || records == nil && err == nil {
		err = errResigned
	}
	return records, err
}
