package policyload

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/linux/child"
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
	defer os.Remove(compiledPolicy)
	status, output, err := child.Run(log, append([]string{secilc}, policyfiles.CompileArgs(files, compiledPolicy, selinux.Mount+"/null")...))
	lines := strings.FieldsFunc(output, func(r rune) bool { return r == '\n' })
	for _, line := range lines[:min(len(lines), maxComplaints)] {
		log.Errorf("secilc: %s", line)
	}
	switch {
	case status < 0:
		return nil, fmt.Errorf("%w; if memory ran out, give the image a precompiled policy", err)
	case err != nil:
		return nil, fmt.Errorf("cannot %w; the image needs it and its libraries, or a precompiled policy whose hashes match", err)
	case status != 0:
		return nil, errors.New("the split policy does not compile, for the reasons that secilc gave above; run `seinit check` on the image's tree")
	}
	return mapFile(compiledPolicy)
}
