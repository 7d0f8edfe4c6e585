package signals

import (
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"
	"time"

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

// Without asynchronous preemption, as in init, the runtime also blocks SIGURG.
func TestNoThreadKeepsASignalBlocked(t *testing.T) {
	const asInit = "asyncpreemptoff=1"
	if os.Getenv("GODEBUG") != asInit {
		cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "GODEBUG="+asInit)
		if said, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, said)
		}
		return
	}
	Children()
	UnblockAll()
	files, _ := filepath.Glob("/proc/self/task/*/status")
	if len(files) < 2 {
		t.Fatalf("the threads are %q", files)
	}
	for _, file := range files {
		// A thread that is just starting blocks them all.
		for tries := 0; ; tries++ {
			status, _ := os.ReadFile(file)
			mask := regexp.MustCompile(`SigBlk:\s*0*(.*)`).FindSubmatch(status)
			if mask == nil || len(mask[1]) == 0 {
				break
			} else if tries == 200 {
				t.Fatalf("%s blocks the signals %s", file, mask[1])
			}
			time.Sleep(10 * time.Millisecond)
		}
	}
}
