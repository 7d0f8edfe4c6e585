package launch

import (
	"errors"
	"os"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/internal/format/rc"
)

const tailBytes, tailLines = 2 << 10, 5

// A tail keeps the end of what a service writes. The service gets the master of a
// pseudo-terminal, which Android's policy lets every domain write; init's pipes it does not.
type tail struct {
	master int // held open, since its last close would discard what is unread
	slave  *os.File

	mu   sync.Mutex
	text []byte
}

// keepTail returns the descriptor for a service's standard output and error, or 0.
func (s *start) keepTail() int {
	t, err := openTail()
	if s.tolerate("its last lines are not kept", err); err != nil {
		return 0
	}
	s.proc.tail = t
	s.tails.Store(s.def.Name, t)
	s.Log.Go("keeping a service's last lines", func() {
		if raw, err := t.slave.SyscallConn(); err == nil {
			_ = raw.Read(t.drain) // until it is closed
		}
	})
	return t.master
}

func openTail() (*tail, error) {
	const flags = unix.O_RDWR | unix.O_NOCTTY | unix.O_CLOEXEC
	master, err := unix.Open("/dev/ptmx", flags, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: "/dev/ptmx", Err: err}
	}
	number, err := unix.IoctlGetUint32(master, unix.TIOCGPTN)
	// With no flags the terminal is raw: it neither echoes nor takes a byte for a signal.
	err = errors.Join(err, unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0), unix.IoctlSetTermios(master, unix.TCSETS, &unix.Termios{Cc: [19]uint8{unix.VMIN: 1}}))
	slave := -1
	if err == nil {
		slave, err = unix.Open("/dev/pts/"+strconv.Itoa(int(number)), flags|unix.O_NONBLOCK, 0)
	}
	if err != nil {
		_ = unix.Close(master)
		return nil, err
	}
	return &tail{master: master, slave: os.NewFile(uintptr(slave), "pty")}, nil
}

// drain takes what is there. It gives way now and then, so that a service that never stops writing holds up nobody.
func (t *tail) drain(fd uintptr) (done bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	buf := make([]byte, 4<<10)
	for range 64 {
		n, _ := unix.Read(int(fd), buf)
		if n <= 0 {
			break
		}
		t.text = append(t.text, buf[:n]...)
		t.text = t.text[max(0, len(t.text)-tailBytes):]
	}
	return false
}

func (t *tail) close() {
	if raw, err := t.slave.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { t.drain(fd) })
	}
	_, _ = t.slave.Close(), unix.Close(t.master)
}

// Ended logs the last lines of a service that has failed, if they were kept.
func (l *Launcher) Ended(def *rc.Service, ok bool) {
	kept, _ := l.tails.LoadAndDelete(def.Name)
	t, _ := kept.(*tail)
	if t == nil || ok {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	lines := strings.FieldsFunc(string(t.text), func(r rune) bool { return r == '\n' || r == '\r' })
	for _, line := range lines[max(0, len(lines)-tailLines):] {
		l.Log.Errorf("Service '%s' wrote: %s", def.Name, printable.Quote(line))
	}
}
