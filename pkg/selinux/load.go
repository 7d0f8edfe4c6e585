package selinux

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"syscall"
)

// A binary policy starts with a magic number and a name, then its format's version.
const magic, versionAt = 0xf97cff8c, 16

// badPolicy says what the kernel's bare EINVAL stands for.
type badPolicy string

func (b badPolicy) Error() string { return string(b) }
func (b badPolicy) Unwrap() error { return syscall.EINVAL }

func checkHeader(policy []byte) error {
	switch {
	case len(policy) < versionAt+4:
		return badPolicy(fmt.Sprintf("it is truncated to %d bytes", len(policy)))
	case binary.LittleEndian.Uint32(policy) != magic:
		return badPolicy("it is not a binary SELinux policy")
	}
	return nil
}

// LoadPolicy hands a binary policy to the kernel. If the fault is in the policy,
// the error says what it is, and matches syscall.EINVAL.
func LoadPolicy(policy []byte) error {
	if err := checkHeader(policy); err != nil {
		return err
	}
	err := writeNode(Mount+"/load", policy)
	if !errors.Is(err, syscall.EINVAL) {
		return err
	}
	version := binary.LittleEndian.Uint32(policy[versionAt:])
	text, _ := readNode(Mount + "/policyvers")
	if newest, err := strconv.ParseUint(text, 10, 32); err == nil && uint64(version) > newest {
		return badPolicy(fmt.Sprintf("its format is version %d, and this kernel reads up to %d", version, newest))
	}
	return badPolicy(fmt.Sprintf("the kernel refused its %d bytes as truncated or corrupt", len(policy)))
}
