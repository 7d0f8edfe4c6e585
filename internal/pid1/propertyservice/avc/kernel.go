package avc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/selinux"
)

// statusPage is the kernel's struct selinux_kernel_status.
type statusPage struct {
	_, sequence, enforcing, policyLoad, denyUnknown atomic.Uint32
}

type selinuxfs struct{ page *statusPage }

// OpenKernel returns the running kernel, whose status page stays mapped.
func OpenKernel() (Kernel, error) {
	const name = selinux.Mount + "/status"
	fd, err := unix.Open(name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	defer unix.Close(fd)
	mem, err := unix.Mmap(fd, 0, os.Getpagesize(), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, &fs.PathError{Op: "map", Path: name, Err: err}
	}
	return selinuxfs{(*statusPage)(unsafe.Pointer(&mem[0]))}, nil
}

func (k selinuxfs) Status() Status {
	for {
		s := Status{k.page.sequence.Load(), k.page.policyLoad.Load(), k.page.enforcing.Load() != 0, k.page.denyUnknown.Load() != 0}
		// The sequence is odd while the kernel writes.
		if s.Sequence%2 == 0 && s.Sequence == k.page.sequence.Load() {
			return s
		}
		runtime.Gosched()
	}
}

func (selinuxfs) Permission(class, permission string) (uint16, uint32, error) {
	number, bit, err := readPermission(class, permission)
	// A policy may allow what it does not know, so a missing file must really mean
	// that. It could also mean that selinuxfs is hidden, or is being filled anew.
	if errors.Is(err, fs.ErrNotExist) {
		if _, _, err := readPermission("process", "transition"); err != nil {
			return 0, 0, errors.New("selinuxfs lists no classes: " + err.Error())
		}
	}
	return number, bit, err
}

func readPermission(class, permission string) (uint16, uint32, error) {
	number, err := selinux.Class(class)
	if err != nil {
		return 0, 0, err
	}
	text, err := os.ReadFile(selinux.Mount + "/class/" + class + "/perms/" + permission)
	if err != nil {
		return 0, 0, err
	}
	n, err := strconv.Atoi(strings.TrimRight(string(text), "\x00\n"))
	if err != nil || n < 1 || n > 32 {
		return 0, 0, fmt.Errorf("the kernel numbers %s { %s } %q", class, permission, text)
	}
	return number, 1 << (n - 1), nil
}

func (selinuxfs) Compute(source, target string, class uint16) (Vectors, error) {
	answer, err := selinux.Query("access", source+" "+target+" "+strconv.Itoa(int(class)))
	if err != nil {
		return Vectors{}, err
	}
	return parseVectors(answer)
}

func parseVectors(answer string) (v Vectors, err error) {
	const flagPermissive = 1
	var decided, seqno, flags uint32
	if _, err := fmt.Sscanf(answer, "%x %x %x %x %d %x", &v.Allowed, &decided, &v.AuditAllow, &v.AuditDeny, &seqno, &flags); err != nil {
		return Vectors{}, fmt.Errorf("the kernel's answer %q is no access decision", answer)
	}
	v.Permissive = flags&flagPermissive != 0
	return v, nil
}
