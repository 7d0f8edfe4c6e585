package qemu

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// QEMU saves and loads a machine by migrating it. With the capability
// x-ignore-shared the stream leaves out the memory, which is a file of ours.

// memoryArguments put the guest's memory in descriptor 5. Unless shared, the guest's writes stay out of the file.
func memoryArguments(mib int, shared bool) []string {
	share := map[bool]string{true: "on", false: "off"}[shared]
	return []string{"-machine", "memory-backend=ram", "-object", fmt.Sprintf("memory-backend-file,id=ram,size=%dM,mem-path=/proc/self/fd/5,share=%s", mib, share)}
}

// migrate gives QEMU a socket for command, and returns our end.
func (e *emulator) migrate(ctx context.Context, command string) (*os.File, error) {
	if _, err := e.monitor.human(ctx, "migrate_set_capability x-ignore-shared on"); err != nil {
		return nil, err
	}
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	if _, err = e.monitor.call(ctx, "getfd", map[string]string{"fdname": "state"}, theirs); err == nil {
		_, err = e.monitor.execute(ctx, command, map[string]string{"uri": "fd:state"})
	}
	if err != nil {
		return nil, errors.Join(err, ours.Close())
	}
	if deadline, ok := ctx.Deadline(); ok {
		_ = ours.SetDeadline(deadline) // a socket always takes one
	}
	return ours, nil
}

// migrated waits for the end of a migration.
func (e *emulator) migrated(ctx context.Context) error {
	for ; ; time.Sleep(2 * time.Millisecond) {
		var state struct {
			Status string
			Cause  string `json:"error-desc"`
		}
		answer, err := e.monitor.execute(ctx, "query-migrate", nil)
		if err == nil {
			err = json.Unmarshal(answer, &state)
		}
		if err != nil || state.Status == "completed" {
			return err
		} else if state.Status == "failed" {
			return fmt.Errorf("QEMU's migration failed: %s", state.Cause)
		}
	}
}

// saveDevices returns the state of a paused machine, but for its memory and disks.
func (e *emulator) saveDevices(ctx context.Context) ([]byte, error) {
	stream, err := e.migrate(ctx, "migrate")
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	state, err := io.ReadAll(stream)
	if err != nil {
		return nil, err
	}
	return state, e.migrated(ctx)
}

// loadDevices is for a QEMU with `-incoming defer -S`, and leaves it paused.
func (e *emulator) loadDevices(ctx context.Context, state []byte) error {
	stream, err := e.migrate(ctx, "migrate-incoming")
	if err != nil {
		return err
	}
	defer stream.Close()
	if _, err := stream.Write(state); err != nil {
		return err
	}
	return e.migrated(ctx)
}

// A tap is a console's socket that remembers what it has received, until take.
type tap struct {
	*os.File
	mu       sync.Mutex
	received []byte
	taken    bool
}

// Read takes the bytes from the socket and remembers them in one step, so that take misses none.
func (t *tap) Read(p []byte) (n int, err error) {
	raw, err := t.SyscallConn()
	if err != nil {
		return 0, err
	}
	waitErr := raw.Read(func(fd uintptr) bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		if n, err = unix.Read(int(fd), p); n > 0 && !t.taken {
			t.received = append(t.received, p[:n]...)
		}
		return !errors.Is(err, unix.EAGAIN)
	})
	if n <= 0 || waitErr != nil {
		return 0, io.EOF
	}
	return n, nil
}

// take returns all that a paused guest has sent, with what is still in the socket.
func (t *tap) take() ([]byte, error) {
	raw, err := t.SyscallConn()
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	unread, n := make([]byte, 1<<20), 0
	controlErr := raw.Control(func(fd uintptr) { n, _, err = unix.Recvfrom(int(fd), unread, unix.MSG_PEEK) })
	if errors.Is(err, unix.EAGAIN) {
		n, err = 0, nil
	}
	all := append(t.received, unread[:max(n, 0)]...)
	t.received, t.taken = nil, true
	return all, errors.Join(err, controlErr)
}
