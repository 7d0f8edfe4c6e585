package hosttool

import (
	"context"
	"fmt"
	"slices"
	"sync"
)

// OldestQEMU is the oldest version of QEMU that seinit works with.
const OldestQEMU = "7.2"

// A Version is a major and a minor number.
type Version [2]int

func (v Version) String() string { return fmt.Sprintf("%d.%d", v[0], v[1]) }

func (v Version) atLeast(oldest string) error {
	var want Version
	if _, err := fmt.Sscanf(oldest, "%d.%d", &want[0], &want[1]); err != nil {
		return fmt.Errorf("%q is not a version of QEMU, such as 10.0", oldest)
	}
	if slices.Compare(v[:], want[:]) < 0 {
		return &OldQEMUError{Have: v, Need: want}
	}
	return nil
}

// An OldQEMUError says that the host's QEMU is too old for something.
type OldQEMUError struct{ Have, Need Version }

func (e *OldQEMUError) Error() string {
	return fmt.Sprintf("this needs QEMU %v or later, and the host has QEMU %v", e.Need, e.Have)
}

// CheckQEMU refuses a version that is older than OldestQEMU.
func CheckQEMU(major, minor int) error { return Version{major, minor}.atLeast(OldestQEMU) }

var qemuVersions sync.Map // of Version, by path

// QEMU returns the version of one of QEMU's programs. It fails if that is older than OldestQEMU.
func QEMU(ctx context.Context, program string) (Version, error) {
	var v Version
	path, err := Find(program)
	if err != nil {
		return v, err
	}
	if known, ok := qemuVersions.Load(path); ok {
		return known.(Version), nil
	}
	out, err := Run(ctx, program, "--version")
	if err != nil {
		return v, err
	}
	if _, err := fmt.Sscanf(out, "QEMU emulator version %d.%d", &v[0], &v[1]); err != nil {
		return v, fmt.Errorf("%s --version gives no version: %q", path, out)
	}
	if err := CheckQEMU(v[0], v[1]); err != nil {
		return v, err
	}
	qemuVersions.Store(path, v)
	return v, nil
}

// NeedQEMU returns an *OldQEMUError, the reason to skip a test, if the host's QEMU is older than a version such as "10.0".
func NeedQEMU(ctx context.Context, version string) error {
	v, err := QEMU(ctx, "qemu-system-aarch64")
	if err != nil {
		return err
	}
	return v.atLeast(version)
}
