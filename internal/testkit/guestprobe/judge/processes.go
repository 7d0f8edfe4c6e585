package main

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// tags remembers the first argument of each idle process, since reading /proc is slow in an emulator.
var tags sync.Map

func pids() (list []int) {
	dir, err := os.Open("/proc")
	if err != nil {
		return nil
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(0)
	self := os.Getpid()
	for _, name := range names {
		if pid := number(name); pid > self {
			list = append(list, pid)
		}
	}
	return list
}

func proc(pid int, name string) string { return "/proc/" + strconv.Itoa(pid) + "/" + name }

func words(pid int, name string) []string {
	data, _ := os.ReadFile(proc(pid, name))
	return strings.Split(strings.TrimSuffix(string(data), "\x00"), "\x00")
}

// find lists the living processes that were started as "idle TAG".
func find(tag string) []int {
	return slices.DeleteFunc(pids(), func(pid int) bool {
		if known, ok := tags.Load(pid); ok && known != tag {
			return true
		}
		args := words(pid, "cmdline")
		if len(args) < 2 || !strings.HasSuffix(args[0], "idle") {
			return true
		}
		tags.Store(pid, args[1])
		return args[1] != tag
	})
}

func poll(limit time.Duration, reached func() bool) {
	for end, pause := time.Now().Add(limit), 10*time.Millisecond; !reached() && time.Now().Before(end); pause = min(2*pause, 200*time.Millisecond) {
		time.Sleep(pause)
	}
}

// await waits until a tag has a process, or has none.
func await(tag string, present bool, limit time.Duration) (found []int) {
	poll(limit, func() bool { found = find(tag); return len(found) > 0 == present })
	if len(found) == 0 {
		return nil
	}
	return found
}

// continueStopped wakes a service that has stopped itself ahead of its exec.
func continueStopped(tag string, limit time.Duration) (answer string) {
	poll(limit, func() bool {
		if len(find(tag)) > 0 {
			answer = "it has not stopped"
			return true
		}
		for _, pid := range pids() {
			if strings.HasPrefix(field(proc(pid, "status"), "State:"), "T") && unix.Kill(pid, unix.SIGCONT) == nil {
				answer = "it had stopped"
			}
		}
		return answer != ""
	})
	return cmp.Or(answer, "no process")
}

func describe(found []int, aspects []string) (string, error) {
	if found == nil {
		return "no process", nil
	}
	return pick(aspects, func(aspect string) string { return aspectOf(found[0], aspect) })
}

func aspectOf(pid int, aspect string) string {
	status := func(names ...string) string {
		for i, name := range names {
			names[i] = field(proc(pid, "status"), name+":")
		}
		return strings.Join(names, ", ")
	}
	switch kind, detail, _ := strings.Cut(aspect, ":"); kind {
	case "args":
		return fmt.Sprintf("%q", words(pid, "cmdline")[2:])
	case "env":
		return environment(pid, detail)
	case "ids":
		return status("Uid", "Gid", "Groups")
	case "caps":
		return regexp.MustCompile(`\b0+\B`).ReplaceAllString(status("CapInh", "CapPrm", "CapEff", "CapBnd", "CapAmb"), "")
	case "status":
		return status(strings.Split(detail, ",")...)
	case "signals": // but the real-time ones, some of which Android's C library keeps
		var blocked, ignored uint64
		_, _ = fmt.Sscanf(status("SigBlk", "SigIgn"), "%x, %x", &blocked, &ignored)
		return fmt.Sprintf("blocked:%x ignored:%x", blocked&(1<<31-1), ignored&(1<<31-1))
	case "domain":
		return shortLabel(contents(proc(pid, "attr/current")))
	case "limit":
		return field(proc(pid, "limits"), "Max "+strings.ReplaceAll(detail, "-", " "))
	case "file":
		return contents(proc(pid, detail))
	case "link":
		target, _ := os.Readlink(proc(pid, detail))
		return target
	case "nice":
		n, _ := unix.Getpriority(unix.PRIO_PROCESS, pid)
		return strconv.Itoa(20 - n)
	case "ioprio":
		n, _, _ := unix.Syscall(unix.SYS_IOPRIO_GET, 1, uintptr(pid), 0)
		return fmt.Sprintf("class %d level %d", n>>13, n&7)
	case "leads":
		group, _ := unix.Getpgid(pid)
		session, _ := unix.Getsid(pid)
		return fmt.Sprintf("group:%t session:%t", group == pid, session == pid)
	case "fds":
		entries, _ := os.ReadDir(proc(pid, "fd"))
		return fmt.Sprintf("%s %s %s and %d more", descriptor(pid, 0), descriptor(pid, 1), descriptor(pid, 2), len(entries)-3)
	case "own":
		its, _ := os.Readlink(proc(pid, "ns/"+detail))
		mine, _ := os.Readlink("/proc/self/ns/" + detail)
		return strconv.FormatBool(its != mine)
	case "inner-pid":
		ids := strings.Fields(status("NSpid"))
		return cmp.Or(strings.Join(ids[1:], " "), "none")
	case "named-in":
		return strconv.FormatBool(contents(detail) == strconv.Itoa(pid))
	case "named-by":
		value, _ := properties.Get(detail)
		return strconv.FormatBool(value == strconv.Itoa(pid))
	case "cgroup":
		return cgroup(pid, detail)
	case "memcg":
		return contents("/dev/memcg" + cgroup(pid, "memory") + "/memory." + detail)
	}
	return ""
}

func cgroup(pid int, controller string) string {
	_, rest, _ := strings.Cut(contents(proc(pid, "cgroup")), ":"+controller+":")
	group, _, _ := strings.Cut(rest, "\n")
	return group
}

// environment lists the variables that start with prefix. One that names a descriptor shows what that is.
func environment(pid int, prefix string) string {
	list := slices.DeleteFunc(words(pid, "environ"), func(entry string) bool { return !strings.HasPrefix(entry, prefix) })
	for i, entry := range list {
		if name, value, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "ANDROID_SOCKET_") || strings.HasPrefix(name, "ANDROID_FILE_") {
			list[i] = name + "=" + descriptor(pid, number(value))
		}
	}
	slices.Sort(list)
	return fmt.Sprintf("%q", list)
}

func descriptor(pid, number int) string {
	target, _ := os.Readlink(proc(pid, "fd/"+strconv.Itoa(number)))
	process, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return err.Error()
	}
	defer unix.Close(process)
	fd, err := unix.PidfdGetfd(process, number, 0)
	if err != nil {
		return "closed"
	}
	defer unix.Close(fd)
	flags, _ := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
	traits := []string{[]string{"r", "w", "rw", "?"}[flags&unix.O_ACCMODE]}
	if flags&unix.O_NONBLOCK != 0 {
		traits = append(traits, "nonblocking")
	}
	if kind, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE); err == nil {
		label := make([]byte, 256)
		n, _ := unix.Fgetxattr(fd, "security.selinux", label)
		target = map[int]string{unix.SOCK_STREAM: "stream", unix.SOCK_DGRAM: "dgram", unix.SOCK_SEQPACKET: "seqpacket"}[kind]
		traits[0] = shortLabel(string(label[:max(n, 0)]))
		for i, option := range []int{unix.SO_PASSCRED, unix.SO_ACCEPTCONN} {
			if on, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, option); on != 0 {
				traits = append(traits, []string{"passcred", "listening"}[i])
			}
		}
	}
	// Android's init may have /dev/null from selinuxfs.
	return strings.Replace(target, "/sys/fs/selinux/null", "/dev/null", 1) + "(" + strings.Join(traits, ",") + ")"
}
