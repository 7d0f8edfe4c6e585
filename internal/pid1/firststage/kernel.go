package firststage

import (
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/selinux"
)

// readproc is the group that sees every process in /proc.
const readproc = 3009

// MountKernel mounts the kernel's file systems and makes the few nodes that are
// needed before ueventd. It leaves alone what an earlier stage has set up, and
// does all it can before it returns an error, so that the error can be logged.
func MountKernel() error {
	unix.Umask(0)
	var errs []error
	note := func(what, path string, err error) {
		if err != nil && !errors.Is(err, unix.EEXIST) {
			errs = append(errs, fmt.Errorf("%s %s: %w", what, path, err))
		}
	}
	mount := func(fsType, dir string, flags uintptr, data string) {
		err := unix.Mount(fsType, dir, fsType, flags, data)
		if errors.Is(err, unix.ENOENT) && unix.Mkdir(dir, 0o755) == nil {
			err = unix.Mount(fsType, dir, fsType, flags, data)
		}
		note("mount "+fsType+" on", dir, err)
	}

	// The kernel's own devtmpfs is a tmpfs too, but has no /dev/socket.
	if fsType("/dev/socket") != unix.TMPFS_MAGIC || device("/dev") == device("/") {
		mount("tmpfs", "/dev", unix.MS_NOSUID, "mode=0755")
		for _, n := range []struct {
			path               string
			mode, major, minor uint32
		}{
			{"/dev/kmsg", 0o600, 1, 11},
			{"/dev/null", 0o666, 1, 3},
			{"/dev/random", 0o666, 1, 8},
			{"/dev/urandom", 0o666, 1, 9},
			{"/dev/ptmx", 0o666, 5, 2},
		} {
			note("mknod", n.path, unix.Mknod(n.path, unix.S_IFCHR|n.mode, int(unix.Mkdev(n.major, n.minor))))
		}
		note("mkdir", "/dev/socket", unix.Mkdir("/dev/socket", 0o755))
		mount("devpts", "/dev/pts", 0, "")
	}
	if fsType("/proc") != unix.PROC_SUPER_MAGIC {
		mount("proc", "/proc", 0, fmt.Sprintf("hidepid=2,gid=%d", readproc))
		// A boot loader may put secrets in these. Few kernels have the second.
		note("chmod", "/proc/cmdline", unix.Chmod("/proc/cmdline", 0o440))
		_ = unix.Chmod("/proc/bootconfig", 0o440)
		// Unlike the one in x/sys, this call covers every thread, and so the one that will exec.
		note("join the group", "readproc", syscall.Setgroups([]int{readproc}))
	}
	if fsType("/sys") != unix.SYSFS_MAGIC {
		mount("sysfs", "/sys", 0, "")
	}
	if fsType(selinux.Mount) != unix.SELINUX_MAGIC {
		// This fails on a kernel without SELinux, which loading the policy explains.
		_ = unix.Mount("selinuxfs", selinux.Mount, "selinuxfs", 0, "")
	}
	return errors.Join(errs...)
}

// fsType returns the magic number of the file system that holds path, or 0.
func fsType(path string) uint32 {
	var fs unix.Statfs_t
	if unix.Statfs(path, &fs) != nil {
		return 0
	}
	return uint32(fs.Type)
}

// device returns the number of the file system that holds path, or 0.
func device(path string) uint64 {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil {
		return 0
	}
	return uint64(st.Dev)
}

func exists(path string) bool { return unix.Access(path, unix.F_OK) == nil }
