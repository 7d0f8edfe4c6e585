// Package apprunner does for an app what installd and zygote do on Android: it
// makes the app's data folder, and starts it under its uid and context.
package apprunner

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/app"
)

// Exec becomes the program argv, whose first word is a path, as the app. An app
// that no rule gives a data type, such as an isolated one, gets no folder.
// Exec returns only with an error.
func Exec(contexts *app.Contexts, a app.App, groups []int, argv []string) error {
	if err := validate(a); err != nil {
		return err
	}
	domain, err := contexts.Domain(a)
	if err != nil {
		return err
	}
	home := "/"
	if data, err := contexts.Data(a); err == nil {
		if home, err = install(contexts, a, data); err != nil {
			return err
		}
	}
	if err := os.Chdir(home); err != nil {
		return err
	}
	// Capabilities belong to a thread, and this is the one that will exec.
	runtime.LockOSThread()
	return selinux.WithExec(domain, func() error {
		if err := become(int(a.UID), groups); err != nil {
			return err
		}
		unix.Umask(0o077)
		env := []string{"HOME=" + home, "TMPDIR=" + home, "PATH=/system/bin"}
		if term := os.Getenv("TERM"); term != "" {
			env = append(env, "TERM="+term)
		}
		return fmt.Errorf("cannot run %s as %s: %w", argv[0], domain, syscall.Exec(argv[0], argv, env))
	})
}

// validate keeps a name from leaving its folder, or its line of packages.list.
func validate(a app.App) error {
	const maxName = 255
	plain := func(text, punctuation string) bool {
		return text != "" && len(text) <= maxName && !strings.ContainsFunc(text, func(r rune) bool {
			return !strings.ContainsRune(punctuation, r) && (r < '0' || r > '9') && (r|0x20 < 'a' || r|0x20 > 'z')
		})
	}
	switch {
	case a.UID%ids.PerUser == 0:
		return fmt.Errorf("uid %d is root's, not an app's", a.UID)
	case a.UID > 1<<31-1:
		return fmt.Errorf("uid %d is too large", a.UID)
	case !plain(a.Name, "._") || a.Name[0] == '.':
		return fmt.Errorf("package name %+q: want letters, digits, underscores and inner dots", a.Name)
	case !plain(a.Seinfo, "._:="):
		return fmt.Errorf("seinfo %+q: want a tag, and attributes after colons", a.Seinfo)
	}
	return nil
}

// become gives up root for good, on this thread; the exec ends the others. Package syscall would
// signal each of them, and wait for ever if root's queue of signals is full.
func become(uid int, groups []int) error {
	for capability := uintptr(0); ; capability++ {
		if err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0); errors.Is(err, unix.EINVAL) {
			break // past the kernel's last
		} else if err != nil {
			return fmt.Errorf("drop capability %d: %w", capability, err)
		}
	}
	list := make([]uint32, len(groups)+1)
	for i, g := range groups {
		list[i] = uint32(g)
	}
	if _, _, errno := unix.RawSyscall(sysSetgroups, uintptr(len(groups)), uintptr(unsafe.Pointer(&list[0])), 0); errno != 0 {
		return fmt.Errorf("set the groups: %w", errno)
	}
	for _, call := range []uintptr{sysSetresgid, sysSetresuid} {
		if _, _, errno := unix.RawSyscall(call, uintptr(uid), uintptr(uid), uintptr(uid)); errno != 0 {
			return fmt.Errorf("set the gid and uid: %w", errno)
		}
	}
	// A launcher that was given capabilities in place of root still holds them.
	var none [2]unix.CapUserData
	if err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]); err != nil {
		return fmt.Errorf("clear the capabilities: %w", err)
	}
	return os.NewSyscallError("set no_new_privs", unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
}
