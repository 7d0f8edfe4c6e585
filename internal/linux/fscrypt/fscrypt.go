// Package fscrypt is the kernel's encryption of folders, with version 2 policies.
package fscrypt

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// KeySize is that of a master key.
const KeySize = 64

// ReferenceDir is empty, and has the policy that mkdir gives to other folders. It exists only on an encrypted /data.
const ReferenceDir = "/data/encryption"

// A Policy says how a folder and all below it are encrypted, and with which key.
type Policy unix.FscryptPolicyV2

// ParseModes reads the value of the fstab's flag fileencryption, "CONTENTS[:NAMES[:FLAGS]]", into a policy that has no key yet.
func ParseModes(value string) (Policy, error) {
	p := Policy{Version: unix.FSCRYPT_POLICY_V2, Flags: unix.FSCRYPT_POLICY_FLAGS_PAD_16}
	contents, rest, _ := strings.Cut(value, ":")
	names, flags, _ := strings.Cut(rest, ":")
	switch {
	case strings.Contains(flags, "wrappedkey"):
		return p, errors.New("fileencryption: hardware-wrapped keys are unsupported")
	case (contents == "" || contents == "aes-256-xts" || contents == "software") && (names == "" || names == "aes-256-cts"):
		p.Contents_encryption_mode, p.Filenames_encryption_mode = unix.FSCRYPT_MODE_AES_256_XTS, unix.FSCRYPT_MODE_AES_256_CTS
	case contents == "adiantum" && (names == "" || names == contents):
		p.Contents_encryption_mode, p.Filenames_encryption_mode = unix.FSCRYPT_MODE_ADIANTUM, unix.FSCRYPT_MODE_ADIANTUM
		p.Flags |= unix.FSCRYPT_POLICY_FLAG_DIRECT_KEY
	default:
		return p, fmt.Errorf("fileencryption=%s is unsupported; want aes-256-xts or adiantum", value)
	}
	return p, nil
}

func ioctl(dir, what string, request uintptr, arg unsafe.Pointer) error {
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: dir, Err: err}
	}
	defer unix.Close(fd)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(arg)); errno != 0 {
		return &os.PathError{Op: what, Path: dir, Err: errno}
	}
	return nil
}

// AddKey unlocks what key has encrypted on the file system of dir, and makes it the policy's key.
func (p *Policy) AddKey(dir string, key [KeySize]byte) error {
	arg := struct {
		unix.FscryptAddKeyArg
		raw [KeySize]byte
	}{raw: key}
	arg.Key_spec.Type, arg.Raw_size = unix.FSCRYPT_KEY_SPEC_TYPE_IDENTIFIER, KeySize
	err := ioctl(dir, "add the key to", unix.FS_IOC_ADD_ENCRYPTION_KEY, unsafe.Pointer(&arg))
	copy(p.Master_key_identifier[:], arg.Key_spec.U[:])
	clear(arg.raw[:])
	return err
}

// Apply gives an empty folder the policy. It also succeeds if the folder has just that one.
func (p Policy) Apply(dir string) error {
	return ioctl(dir, "encrypt", unix.FS_IOC_SET_ENCRYPTION_POLICY, unsafe.Pointer(&p))
}

// Of returns the policy of a folder.
func Of(dir string) (Policy, error) {
	arg := struct {
		size uint64
		Policy
	}{size: uint64(unsafe.Sizeof(Policy{}))}
	err := ioctl(dir, "read the encryption of", unix.FS_IOC_GET_ENCRYPTION_POLICY_EX, unsafe.Pointer(&arg))
	return arg.Policy, err
}
