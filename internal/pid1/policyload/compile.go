package policyload

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/selinux"
)

const (
	secilc = "/system/bin/secilc"
	// /dev is the only writable place this early.
	compiledPolicy = "/dev/sepolicy.compiled"
	// maxComplaints keeps the first error from scrolling off a serial console.
	maxComplaints = 20
)

// compile runs secilc and returns its output, mapped into memory. No policy is
// loaded yet, so the compiler needs no domain, and nobody else is waiting for children.
func compile(log *klog.Logger, files []string) ([]byte, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer r.Close()
	defer os.Remove(compiledPolicy)
	argv := append([]string{secilc}, policyfiles.CompileArgs(files, compiledPolicy, selinux.Mount+"/null")...)
	pid, err := syscall.ForkExec(secilc, argv, &syscall.ProcAttr{Files: []uintptr{0, w.Fd(), w.Fd()}})
	w.Close()
	if err != nil {
		return nil, fmt.Errorf("cannot run %s: %w; the image needs it and its libraries, or a precompiled policy whose hashes match", secilc, err)
	}
	lines := bufio.NewScanner(r)
	for n := 0; n < maxComplaints && lines.Scan(); n++ {
		log.Errorf("secilc: %s", lines.Text())
	}
	_, _ = io.Copy(io.Discard, r) // or it would block on a full pipe

	var status syscall.WaitStatus
	for err = syscall.EINTR; errors.Is(err, syscall.EINTR); {
		_, err = syscall.Wait4(pid, &status, 0, nil)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("waiting for %s: %w", secilc, err)
	case status.Signaled():
		return nil, fmt.Errorf("%s was killed (%v); if memory ran out, give the image a precompiled policy", secilc, status.Signal())
	case status.ExitStatus() != 0:
		return nil, errors.New("the split policy does not compile, for the reasons that secilc gave above; run `seinit check` on the image's tree")
	}
	return mapFile(compiledPolicy)
}
