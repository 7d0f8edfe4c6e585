package spawn

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func openNull(t *testing.T) int {
	t.Helper()
	fd, err := unix.Open(os.DevNull, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Close(fd) })
	return fd
}

// startAndWait returns once the child has stopped or ended.
func startAndWait(t *testing.T, a *Attr) (*Process, unix.WaitStatus) {
	t.Helper()
	null := openNull(t)
	a.Path, a.Args, a.Stdio = "/bin/true", []string{"true"}, [3]int{null, null, null}
	p, err := Start(a)
	if err != nil {
		t.Fatal(err)
	}
	var status unix.WaitStatus
	if _, err := unix.Wait4(p.PID, &status, unix.WUNTRACED, nil); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if status.Stopped() {
			_ = unix.Kill(p.PID, unix.SIGKILL)
			_, _ = unix.Wait4(p.PID, nil, 0, nil)
		}
		p.Release()
	})
	return p, status
}

func TestAStoppedChildHoldsOnlyItsOwnDescriptors(t *testing.T) {
	if os.Getuid() != 0 {
		t.Skip("only root can set a child's groups")
	}
	first, _, last := openNull(t), openNull(t), openNull(t)
	p, status := startAndWait(t, &Attr{Sigstop: true, Keep: []int{last, first}})
	if !status.Stopped() {
		t.Fatalf("status %#x: %v", status, p.Failure())
	}
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p.PID))
	var got []int
	for _, e := range entries {
		fd, _ := strconv.Atoi(e.Name())
		got = append(got, fd)
	}
	if slices.Sort(got); !slices.Equal(got, []int{0, 1, 2, first, last}) {
		t.Errorf("it holds %v (%v), want 0 to 2, %d and %d", got, err, first, last)
	}
}

// A stopped child has yet to exec, which would reset the handlers by itself.
func TestAChildHasNoHandlerOfOursOnAnyKernel(t *testing.T) {
	if os.Getuid() != 0 {
		t.Skip("only root can set a child's groups")
	}
	for _, modern := range []bool{true, false} {
		null, p := openNull(t), &Process{result: new(result)}
		a := &Attr{Path: "/bin/true", Args: []string{"true"}, Stdio: [3]int{null, null, null}, Sigstop: true}
		if err := p.clone(a, 0, modern); errors.Is(err, unix.ENOSYS) {
			continue // a container may hide clone3
		} else if err != nil {
			t.Fatal(err)
		}
		_, _ = unix.Wait4(p.PID, nil, unix.WUNTRACED, nil)
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID))
		for _, set := range []string{"SigBlk", "SigCgt"} {
			if !strings.Contains(string(status), set+":\t0000000000000000\n") {
				t.Errorf("modern %v: %s is not empty (%v):\n%s", modern, set, err, status)
			}
		}
		_ = unix.Kill(p.PID, unix.SIGKILL)
		_, _ = unix.Wait4(p.PID, nil, 0, nil)
	}
}

func TestAFIFOForANamespaceDoesNotBlock(t *testing.T) {
	fifo := filepath.Join(t.TempDir(), "net")
	if err := unix.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	p, status := startAndWait(t, &Attr{NetNamespace: fifo})
	if err := p.Failure(); status.ExitStatus() != 127 || err == nil || !strings.Contains(err.Error(), "enter the namespace") {
		t.Errorf("status %#x: %v", status, err)
	}
}

func TestACapabilityThatTheKernelLacksIsLeftOut(t *testing.T) {
	if os.Getuid() != 0 {
		t.Skip("only root can set a child's capabilities")
	}
	p, status := startAndWait(t, &Attr{Capabilities: new(uint64(1<<unix.CAP_KILL | 1<<63))})
	if status != 0 {
		t.Errorf("status %#x: %v", status, p.Failure())
	}
}

// The child hangs in opening a FIFO, as it would in reading its program from a dead disk.
func TestAHungChildDoesNotStopTheCollector(t *testing.T) {
	fifo := filepath.Join(t.TempDir(), "tasks")
	if err := unix.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	release := time.AfterFunc(200*time.Millisecond, func() {
		runtime.GC() // waits for every thread that is not known to be in a system call
		if _, err := os.ReadFile(fifo); err != nil {
			t.Error(err)
		}
	})
	defer release.Stop()
	startAndWait(t, &Attr{Tasks: []string{fifo}})
}
