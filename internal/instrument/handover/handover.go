// Package handover is the ramdisk's only program when an Android tree is booted.
// It does what a phone's kernel does unaided and Debian's, whose disk drivers
// are modules, cannot: mount the root and start its /init.
package handover

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/modules"
	"github.com/seinit/seinit/internal/linux/uevent"
)

// Program is the name under which an image is lent this program.
const Program = "handover"

// Started is logged, after "handover: ", as the last thing before init runs.
const Started = "starting init"

// InitVariable, as a kernel argument, names a program to run instead of /init.
const InitVariable = "seinit_init"

const (
	newRoot  = "/root"
	diskWait = 30 * time.Second
)

// Run returns only if it fails.
func Run() error {
	if os.Getpid() != 1 {
		return errors.New("only the kernel may start this, as PID 1")
	}
	if err := errors.Join(
		os.MkdirAll("/sys", 0o755), os.MkdirAll(newRoot, 0o755), unix.Mount("sysfs", "/sys", "sysfs", 0, ""),
		unix.Mknod("/dev/kmsg", unix.S_IFCHR|0o600, int(unix.Mkdev(1, 11))),
	); err != nil {
		return err
	}
	log := klog.Open(Program)
	if err := modules.Open(log, bootparams.Params{}, "/lib/modules").LoadList("modules.load"); err != nil {
		return err
	}
	if err := mountPartitions(); err != nil {
		return err
	}
	// The kernel's first root cannot be pivoted away, only emptied and covered.
	if err := errors.Join(
		unix.Unmount("/sys", 0), os.RemoveAll("/lib"), os.Remove("/"+Program),
		unix.Chdir(newRoot), unix.Mount(".", "/", "", unix.MS_MOVE, ""), unix.Chroot("."),
	); err != nil {
		return fmt.Errorf("switch to the root: %w", err)
	}
	program := cmp.Or(os.Getenv(InitVariable), "/init")
	log.Errorf(Started) // at a level that reaches a quiet console
	return fmt.Errorf("start %s: %w", program, unix.Exec(program, []string{program}, []string{"HOME=/", "TERM=linux"}))
}

func mountPartitions() error {
	const writable = unix.MS_NOATIME | unix.MS_NOSUID | unix.MS_NODEV
	for _, p := range []struct {
		name, dir string
		flags     uintptr
	}{{"system", "/", unix.MS_RDONLY}, {"metadata", "/metadata", writable}, {"userdata", "/data", writable}} {
		dir := filepath.Join(newRoot, p.dir)
		if info, err := os.Lstat(dir); err != nil || !info.IsDir() {
			continue // older releases have no /metadata
		}
		node, err := findPartition(p.name)
		if err == nil {
			err = unix.Mount(node, dir, "ext4", p.flags, "")
		}
		if err != nil {
			return fmt.Errorf("mount the partition %s: %w", p.name, err)
		}
	}
	return nil
}

// findPartition makes a node for a partition, once the kernel has found it.
func findPartition(name string) (node string, err error) {
	events, err := uevent.Listen(1 << 20)
	if err != nil {
		return "", err
	}
	defer events.Close()
	for deadline := time.Now().Add(diskWait); time.Now().Before(deadline); events.Wait(time.Until(deadline)) {
		for _, err := events.Read(); err == nil; {
			_, err = events.Read()
		}
		devices, _ := uevent.Sys.Devices(uevent.Class("block"))
		for _, d := range devices {
			if uevent.Sys.Describe(&d) == nil && d.PartitionName == name {
				node = "/dev/block/" + d.Name()
				return node, errors.Join(os.MkdirAll("/dev/block", 0o755), unix.Mknod(node, unix.S_IFBLK|0o600, int(unix.Mkdev(d.Major, d.Minor))))
			}
		}
	}
	return "", fmt.Errorf("it did not appear in %v", diskWait)
}
