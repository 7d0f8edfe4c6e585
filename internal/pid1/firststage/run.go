package firststage

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
)

// run runs a file system's checker to its end. Nothing else reaps yet.
func run(argv []string) (status int, output string, err error) {
	null, err := os.Open(os.DevNull)
	if err != nil {
		return 0, "", err
	}
	defer null.Close()
	r, w, err := os.Pipe()
	if err != nil {
		return 0, "", err
	}
	defer r.Close()
	pid, err := syscall.ForkExec(argv[0], argv, &syscall.ProcAttr{Files: []uintptr{null.Fd(), w.Fd(), w.Fd()}})
	_ = w.Close()
	if err != nil {
		return 0, "", fmt.Errorf("run %s: %w", argv[0], err)
	}
	const maxOutput = 64 << 10
	text, _ := io.ReadAll(io.LimitReader(r, maxOutput))
	_, _ = io.Copy(io.Discard, r)
	var ws syscall.WaitStatus
	for err = syscall.EINTR; errors.Is(err, syscall.EINTR); {
		_, err = syscall.Wait4(pid, &ws, 0, nil)
	}
	if err == nil && ws.Signaled() {
		err = fmt.Errorf("%s died: %v", argv[0], ws.Signal())
	}
	return ws.ExitStatus(), string(text), err
}
