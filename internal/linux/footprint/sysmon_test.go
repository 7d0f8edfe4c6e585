package footprint

import (
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestAChildGetsTheSlackThatIsMeantForIt(t *testing.T) {
	// The default comes second, and so perhaps on a thread that has had the other.
	for _, want := range []time.Duration{SysmonSlack(), DefaultSlack} {
		WithSlack(want, func() {
			out, err := exec.Command("cat", "/proc/self/timerslack_ns").Output()
			if got, _ := strconv.Atoi(strings.TrimSpace(string(out))); time.Duration(got) != want {
				t.Errorf("got %q (%v), want %d", out, err, want)
			}
		})
	}
}

// A restarted daemon may find the queue of signals full.
func TestSlowSysmonNeedsNoSignal(t *testing.T) {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_SIGPENDING, &limit); err != nil {
		t.Fatal(err)
	}
	if err := unix.Setrlimit(unix.RLIMIT_SIGPENDING, &unix.Rlimit{Max: limit.Max}); err != nil {
		t.Fatal(err)
	}
	defer unix.Setrlimit(unix.RLIMIT_SIGPENDING, &limit) //nolint:errcheck // it was this before
	defer func() { sysmonSlack = minSlack }()
	for inherited, want := range map[time.Duration]time.Duration{DefaultSlack: minSlack, 7 * minSlack: 7 * minSlack} {
		sysmonSlack = minSlack
		WithSlack(inherited, func() {
			SlowSysmon()
			if own, _ := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0); SysmonSlack() != want || time.Duration(own) != DefaultSlack {
				t.Errorf("started with %v: passes on %v and keeps %v, want %v and %v", inherited, SysmonSlack(), time.Duration(own), want, DefaultSlack)
			}
		})
	}
}

func TestBlockingSyscallReturnsWhatTheCallDoes(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	go func() {
		_, _ = w.WriteString("hello")
		w.Close()
	}()
	var buf [16]byte
	if n, err := BlockingSyscall(unix.SYS_READ, r.Fd(), uintptr(unsafe.Pointer(&buf)), uintptr(len(buf)), 0); err != nil || string(buf[:n]) != "hello" {
		t.Errorf("read %d bytes, %q: %v", n, buf, err)
	}
	if _, err := BlockingSyscall(unix.SYS_READ, ^uintptr(0), 0, 0, 0); !errors.Is(err, unix.EBADF) {
		t.Errorf("got %v, want EBADF", err)
	}
}
