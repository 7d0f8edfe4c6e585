package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// tamper tries each way to change a file that it may read, and fails unless all are forbidden.
func tamper(args []string) error {
	path := args[0]
	fd, err := unix.Open(path, unix.O_RDONLY, 0)
	if err != nil {
		return err
	}
	mem, err := unix.Mmap(fd, 0, os.Getpagesize(), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	_, open := unix.Open(path, unix.O_WRONLY, 0)
	_, reopen := unix.Open("/proc/self/fd/"+strconv.Itoa(fd), unix.O_RDWR, 0)
	_, mmap := unix.Mmap(fd, 0, len(mem), unix.PROT_WRITE, unix.MAP_SHARED)
	_, memory := unix.Open("/proc/1/mem", unix.O_RDWR, 0)
	ways := map[string]error{
		"open": open, "reopen": reopen, "mmap": mmap, "init's memory": memory,
		"mprotect": unix.Mprotect(mem, unix.PROT_WRITE),
		"truncate": unix.Truncate(path, 0),
		"chmod":    unix.Chmod(path, 0o666),
		"relabel":  unix.Setxattr(path, "security.selinux", []byte("u:object_r:shell_data_file:s0"), 0),
		"rename":   unix.Rename(path, path+".old"),
		"unlink":   unix.Unlink(path),
		"mount":    unix.Mount("/dev/null", path, "", unix.MS_BIND, ""),
	}
	for way, result := range ways {
		if !errors.Is(result, fs.ErrPermission) {
			err = errors.Join(err, fmt.Errorf("%s was not forbidden: %w", way, result))
		}
	}
	return err
}

// The ioctls FIFREEZE and FITHAW. Every write to a frozen file system waits.
func freeze(args []string) error { return ioctl(args[0], 0xc0045877) }
func thaw(args []string) error   { return ioctl(args[0], 0xc0045878) }

// abort makes an ext4 file system read-only, as an error on its disk would.
func abort(args []string) error { return unix.Mount("", args[0], "", unix.MS_REMOUNT, "abort") }

func ioctl(path string, request uint) error {
	fd, err := unix.Open(path, unix.O_RDONLY, 0)
	if err != nil {
		return err
	}
	return unix.IoctlSetInt(fd, request, 0)
}

// lowestFree returns the number that init's next descriptor would get.
func lowestFree() (uint64, error) {
	for fd := uint64(0); ; fd++ {
		if _, err := os.Lstat(fmt.Sprint("/proc/1/fd/", fd)); errors.Is(err, fs.ErrNotExist) {
			return fd, nil
		} else if err != nil {
			return 0, err
		}
	}
}

// starved counts to 9 in a property while init can open no further descriptor.
func starved(args []string) error {
	var old unix.Rlimit
	limit, err := lowestFree()
	if err := errors.Join(err, unix.Prlimit(1, unix.RLIMIT_NOFILE, nil, &old)); err != nil {
		return err
	}
	err = unix.Prlimit(1, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: old.Max}, nil)
	for i := 0; i < 10 && err == nil; i++ {
		err = props.Set(args[0], strconv.Itoa(i))
	}
	return errors.Join(err, unix.Prlimit(1, unix.RLIMIT_NOFILE, &old, nil))
}

// classless prints a binary policy that lacks the class property_service, and
// that allows or denies what it does not know.
func classless(args []string) error {
	const flags, allowUnknown, rejectUnknown = 20, 4, 2
	policy, err := os.ReadFile(args[0])
	if err != nil {
		return err
	}
	policy = bytes.ReplaceAll(policy, []byte("property_service"), []byte("property_unknown"))
	if policy[flags] &^= allowUnknown | rejectUnknown; args[1] == "allow" {
		policy[flags] |= allowUnknown
	}
	_, err = os.Stdout.Write(policy)
	return err
}
