package signals

import (
	"os"
	"os/signal"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestOnlyAChildsDeathIsNews(t *testing.T) {
	children, passed := Children(), make(chan os.Signal, 1)
	signal.Notify(passed, unix.SIGWINCH)
	pid, err := syscall.ForkExec("/bin/sh", []string{"sh", "-c", "kill -STOP $$"}, nil)
	if err != nil {
		t.Fatal(err)
	}
	var status unix.WaitStatus
	if _, err := unix.Wait4(pid, &status, unix.WUNTRACED, nil); err != nil || !status.Stopped() {
		t.Fatalf("the status is %#x: %v", status, err)
	}
	// Signals are passed on by their numbers, and this one's is higher.
	_ = unix.Kill(os.Getpid(), unix.SIGWINCH)
	if <-passed; len(children) > 0 {
		t.Error("a stop was reported")
	}
	_ = unix.Kill(pid, unix.SIGKILL)
	<-children
	_, _ = unix.Wait4(pid, nil, 0, nil)
}
