// Package selinux talks to the kernel's SELinux: selinuxfs, and the labels of
// files, processes and sockets.
package selinux

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Mount is where selinuxfs is mounted.
const Mount = "/sys/fs/selinux"

// Enforcing reports whether the kernel enforces the policy.
func Enforcing() (bool, error) {
	s, err := readNode(Mount + "/enforce")
	return s == "1", err
}

// SetEnforcing switches between enforcing and permissive mode.
func SetEnforcing(on bool) error { return writeNode(Mount+"/enforce", digit(on)) }

// Class returns the number that the loaded policy gives an object class.
func Class(name string) (uint16, error) {
	s, err := readNode(Mount + "/class/" + name + "/index")
	if err != nil {
		return 0, err
	}
	n, err := strconv.ParseUint(s, 10, 16)
	return uint16(n), err
}

// ComputeCreate returns the context that the policy gives a new object of a
// class. For a process, source is the parent and target the program's label.
func ComputeCreate(source, target string, class uint16) (string, error) {
	return Query("create", source+" "+target+" "+strconv.Itoa(int(class)))
}

// Query puts a request to a transaction file of selinuxfs, such as "access",
// and returns the kernel's answer.
func Query(file, request string) (string, error) {
	name := Mount + "/" + file
	fd, err := unix.Open(name, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &os.PathError{Op: "open", Path: name, Err: err}
	}
	defer unix.Close(fd)
	if _, err := unix.Write(fd, []byte(request)); err != nil {
		return "", &os.PathError{Op: "write", Path: name, Err: err}
	}
	return readValue(fd, name)
}

// Booleans lists the policy's booleans.
func Booleans() ([]string, error) {
	entries, err := os.ReadDir(Mount + "/booleans")
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

// Boolean returns the value in force of a policy boolean.
func Boolean(name string) (bool, error) {
	if strings.Contains(name, "/") {
		return false, fmt.Errorf("the policy has no boolean %q", name)
	}
	s, err := readNode(Mount + "/booleans/" + name)
	if errors.Is(err, unix.ENOENT) {
		return false, fmt.Errorf("the policy has no boolean %q", name)
	}
	return strings.HasPrefix(s, "1"), err
}

// SetBooleans changes several booleans in one commit: all of them, or none.
func SetBooleans(values map[string]bool) error {
	old := make(map[string]bool, len(values))
	for name := range values {
		on, err := Boolean(name)
		if err != nil {
			return err
		}
		old[name] = on
	}
	err := stageBooleans(values)
	if err == nil {
		err = writeNode(Mount+"/commit_pending_bools", digit(true))
	}
	if err != nil {
		// What stays pending would take effect with someone else's commit.
		_ = stageBooleans(old)
	}
	return err
}

func stageBooleans(values map[string]bool) (err error) {
	for name, on := range values {
		err = errors.Join(err, writeNode(Mount+"/booleans/"+name, digit(on)))
	}
	return err
}

func digit(on bool) []byte {
	if on {
		return []byte("1")
	}
	return []byte("0")
}

func readNode(name string) (string, error) {
	fd, err := unix.Open(name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &os.PathError{Op: "open", Path: name, Err: err}
	}
	defer unix.Close(fd)
	return readValue(fd, name)
}

func readValue(fd int, name string) (string, error) {
	var buf [4096]byte
	n, err := unix.Read(fd, buf[:])
	if err != nil {
		return "", &os.PathError{Op: "read", Path: name, Err: err}
	}
	return trimValue(buf[:n]), nil
}

func trimValue(b []byte) string { return strings.TrimRight(string(b), "\x00\n") }

// writeNode makes exactly one write, which is how these files take a value.
func writeNode(name string, value []byte) error {
	fd, err := unix.Open(name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: name, Err: err}
	}
	defer unix.Close(fd)
	if _, err := unix.Write(fd, value); err != nil {
		return &os.PathError{Op: "write", Path: name, Err: err}
	}
	return nil
}
