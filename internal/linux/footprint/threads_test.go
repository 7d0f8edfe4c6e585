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
	// The usual one comes second, and so perhaps on a thread that has had the other.
	for i, with := range []func(func()){WithMonitorSlack, WithUsualTimers} {
		want := []time.Duration{MonitorSlack(), 50 * time.Microsecond}[i]
		with(func() {
			out, err := exec.Command("cat", "/proc/self/timerslack_ns").Output()
			if got, _ := strconv.Atoi(strings.TrimSpace(string(out))); time.Duration(got) != want {
				t.Errorf("got %q (%v), want %d", out, err, want)
			}
		})
	}
}

func TestWaitReturnsWhatTheCallDoes(t *testing.T) {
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
	if n, err := Wait(unix.SYS_READ, r.Fd(), uintptr(unsafe.Pointer(&buf)), uintptr(len(buf)), 0); err != nil || string(buf[:n]) != "hello" {
		t.Errorf("read %d bytes, %q: %v", n, buf, err)
	}
	if _, err := Wait(unix.SYS_READ, ^uintptr(0), 0, 0, 0); !errors.Is(err, unix.EBADF) {
		t.Errorf("got %v, want EBADF", err)
	}
}
