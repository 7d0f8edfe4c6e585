package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/property"
)

const killsProperty = "debug.uevent.kills"

// ueventd returns its pid, or 0.
func ueventd() int {
	names, _ := filepath.Glob("/proc/[0-9]*")
	for _, name := range names {
		if stat, _ := os.ReadFile(name + "/stat"); strings.Contains(string(stat), " (ueventd) ") {
			pid, _ := strconv.Atoi(filepath.Base(name))
			return pid
		}
	}
	return 0
}

// ticks returns the hundredths of a second for which a process has run.
func ticks(pid int) (n int) {
	stat, _ := os.ReadFile(fmt.Sprint("/proc/", pid, "/stat"))
	if fields := strings.Fields(string(stat)); len(fields) > 14 {
		user, _ := strconv.Atoi(fields[13])
		system, _ := strconv.Atoi(fields[14])
		n = user + system
	}
	return n
}

// kill kills ueventd some number of times, each at a random moment and a little later in its
// work. Moments are counted in its processor time, so that a slow machine does not crowd them.
func kill(times int) error {
	var props property.Client
	r, early := rand.New(rand.NewPCG(2, uint64(times))), 0
	for i := range times {
		var pid int
		await(func() bool { pid = ueventd(); return pid != 0 })
		moment, idle := 8*i+r.IntN(8), time.Now().Add(2*time.Second)
		await(func() bool { return ticks(pid) >= moment || time.Now().After(idle) })
		if err := unix.Kill(pid, unix.SIGKILL); err != nil {
			return os.NewSyscallError("kill", err)
		}
		await(func() bool { return !exists(fmt.Sprint("/proc/", pid)) })
		if !exists("/dev/.coldboot_done") {
			early++
		}
		// Init would wait five seconds.
		if err := props.Set("ctl.start", "ueventd"); err != nil {
			return err
		}
	}
	return props.Set(killsProperty, fmt.Sprintf("%d,%d-in-coldboot", times, early))
}

// options is the dyn_options handler of a module. It keeps coldboot from ending before kill has.
func options() error {
	var props property.Client
	await(func() bool { value, _ := props.Get(killsProperty); return value != "" })
	fmt.Println("max_loop=3")
	return nil
}

// forge sends an event of its own making in each way that netlink offers.
func forge() error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM, unix.NETLINK_KOBJECT_UEVENT)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	event := []byte("add@/devices/forged\x00ACTION=add\x00DEVPATH=/devices/forged\x00SUBSYSTEM=mem\x00MAJOR=1\x00MINOR=3\x00")
	relayed := binary.NativeEndian.AppendUint32(nil, uint32(unix.NLMSG_HDRLEN+len(event)))
	relayed = binary.NativeEndian.AppendUint16(relayed, unix.NLMSG_MIN_TYPE)
	relayed = binary.NativeEndian.AppendUint16(relayed, unix.NLM_F_REQUEST)
	relayed = append(append(relayed, make([]byte, 8)...), event...)
	return errors.Join(
		unix.Sendto(fd, event, 0, &unix.SockaddrNetlink{Groups: 1}),
		unix.Sendto(fd, event, 0, &unix.SockaddrNetlink{Pid: uint32(ueventd())}),
		unix.Sendto(fd, relayed, 0, &unix.SockaddrNetlink{}), // the kernel broadcasts it from its own port
	)
}

const classes = "/sys/class"

// requestFirmware covers /sys/class with the files by which a kernel asks for
// firmware, since Debian's kernels never do. The requests are /sys/class/requests/N.
func requestFirmware(names []string) error {
	if err := unix.Mount("tmpfs", classes, "tmpfs", 0, "context=u:object_r:sysfs:s0"); err != nil {
		return os.NewSyscallError("mount", err)
	}
	errs := []error{os.Mkdir(classes+"/firmware", 0o755)}
	for i, name := range names {
		dir := fmt.Sprint(classes, "/requests/", i)
		errs = append(errs, os.MkdirAll(dir, 0o755),
			os.WriteFile(dir+"/uevent", []byte("FIRMWARE="+name+"\n"), 0o644),
			os.WriteFile(dir+"/loading", nil, 0o644),
			os.WriteFile(dir+"/data", nil, 0o644),
			os.Symlink(fmt.Sprint("../requests/", i), fmt.Sprint(classes, "/firmware/", i)))
	}
	return errors.Join(errs...)
}
