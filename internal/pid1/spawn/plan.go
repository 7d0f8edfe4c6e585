package spawn

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"
	"strconv"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// plan is the child's work as a list of system calls. The parent makes it,
// since the child may not allocate.
type plan struct {
	steps []step
	names []string         // of each step, for the message if it fails
	keep  []unsafe.Pointer // what the steps point to
	pid   [20]byte         // room for the child to spell its pid
	// status is room for how a child of the child has ended.
	status uint32
	// hasHandlers says that the kernel leaves the child with the signal handlers of init.
	hasHandlers bool
	err         error
}

// newPlan orders the steps. All that needs privilege comes before the change
// of user, and the limits come late so that they cannot hinder earlier steps.
func newPlan(a *Attr, modern bool) *plan {
	p := &plan{hasHandlers: !modern, steps: make([]step, 0, 24), names: make([]string, 0, 24)}
	if !modern && a.Cgroup != "" {
		p.write(a.Cgroup+"/cgroup.procs", "0")
	}
	for _, file := range a.Tasks {
		p.write(file, "0")
	}
	for _, file := range a.WritePID {
		p.add("writepid", step{kind: writePID, optional: true, trap: unix.SYS_WRITE, args: [6]uintptr{uintptr(file.FD)}})
		p.add("log", step{
			kind: afterFailure, optional: true, trap: unix.SYS_WRITE,
			args: [6]uintptr{uintptr(a.Log), p.text(file.Complaint), uintptr(len(file.Complaint))},
		})
	}
	// These go through init's /proc, so they precede the namespaces.
	if a.OOMScore != nil {
		p.write("/proc/self/oom_score_adj", strconv.Itoa(*a.OOMScore))
	}
	if a.Seclabel != "" {
		p.write("/proc/self/attr/exec", a.Seclabel)
		p.names[len(p.names)-2] = "use the seclabel " + a.Seclabel + " (does the policy define it?)"
	}
	p.namespaces(a)
	if a.NewPID {
		p.call("block signals", unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, p.pointer(unsafe.Pointer(&allSignals)), 0, 8)
		p.add("fork in the pid namespace", step{kind: forks, trap: unix.SYS_CLONE, args: [6]uintptr{uintptr(unix.SIGCHLD)}})
	}
	p.descriptors(a)
	p.scheduling(a)
	for _, l := range a.Rlimits {
		limit := &unix.Rlimit{Cur: l.Cur, Max: l.Max}
		p.call("set rlimit "+strconv.Itoa(l.Resource), unix.SYS_PRLIMIT64, 0, uintptr(l.Resource), p.pointer(unsafe.Pointer(limit)))
	}
	p.identity(a)
	p.call("umask", unix.SYS_UMASK, 0o077)
	p.call("unblock signals", unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, p.pointer(unsafe.Pointer(new(uint64))), 0, 8)
	p.closeOthers(a.Keep)
	if a.Sigstop {
		p.call("sigstop", unix.SYS_KILL, 0, uintptr(unix.SIGSTOP)) // it is alone in its group
	}
	p.call("exec "+a.Path, unix.SYS_EXECVE, p.text(a.Path), p.list(a.Args), p.list(a.Env))
	return p
}

func (p *plan) namespaces(a *Attr) {
	const safe = unix.MS_NODEV | unix.MS_NOEXEC | unix.MS_NOSUID
	mount := func(fstype, dir string) {
		p.call("mount "+dir, unix.SYS_MOUNT, p.text(fstype), p.text(dir), p.text(fstype), safe)
	}
	replace := func(fstype, dir string) {
		p.call("unmount "+dir, unix.SYS_UMOUNT2, p.text(dir), unix.MNT_DETACH)
		mount(fstype, dir)
	}
	if a.NetNamespace != "" {
		p.open(a.NetNamespace, unix.O_RDONLY|unix.O_NONBLOCK) // a FIFO would halt init with the child
		p.onOpened("enter the namespace "+a.NetNamespace, unix.SYS_SETNS, unix.CLONE_NEWNET, 0)
	}
	if !a.NewMount {
		return
	}
	// Init's later mounts still arrive, and the child's do not leave.
	p.call("make / a slave mount", unix.SYS_MOUNT, 0, p.text("/"), 0, unix.MS_SLAVE|unix.MS_REC)
	if a.NewPID {
		replace("proc", "/proc")
	}
	if a.NetNamespace != "" {
		replace("sysfs", "/sys")
		for _, m := range a.SysMounts {
			mount(m.Type, m.Dir)
			p.mayFail()
		}
	}
}

func (p *plan) descriptors(a *Attr) {
	for target, fd := range a.Stdio {
		p.call("set up standard input and output", unix.SYS_DUP3, uintptr(fd), uintptr(target))
	}
	for _, fd := range a.Keep {
		p.call("pass a descriptor", unix.SYS_FCNTL, uintptr(fd), unix.F_SETFD, 0)
	}
	if !a.Console {
		p.call("setpgid", unix.SYS_SETPGID)
		return
	}
	p.call("setsid", unix.SYS_SETSID)
	// Another service may hold the terminal; this one still reads and writes it.
	p.call("take the terminal", unix.SYS_IOCTL, 0, unix.TIOCSCTTY, 0)
	p.mayFail()
}

// closeOthers does the exec's closing ahead of it. A child that stopped or hung with
// init's descriptors would keep its pipes and its clients from ever ending.
func (p *plan) closeOthers(keep []int) {
	first := 3
	for _, fd := range append(slices.Sorted(slices.Values(keep)), math.MaxInt32) {
		if first < fd {
			p.call("close init's descriptors", unix.SYS_CLOSE_RANGE, uintptr(first), uintptr(fd-1))
			p.mayFail() // before Linux 5.9
		}
		first = min(fd, math.MaxInt32-1) + 1
	}
}

func (p *plan) scheduling(a *Attr) {
	const ioprioWhoProcess = 1
	if a.IOPriority != 0 {
		p.call("set ioprio", unix.SYS_IOPRIO_SET, ioprioWhoProcess, 0, uintptr(a.IOPriority))
	}
	if a.Priority != 0 {
		p.call("set priority", unix.SYS_SETPRIORITY, unix.PRIO_PROCESS, 0, uintptr(a.Priority))
	}
	if a.TimerSlack != 0 {
		p.call("set timer slack", unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(a.TimerSlack))
	}
	if s := a.Scheduler; s != nil {
		p.call("set the scheduler", unix.SYS_SCHED_SETSCHEDULER, 0, uintptr(s.Policy), p.pointer(unsafe.Pointer(new(int32(s.Priority)))))
	}
}

func (p *plan) identity(a *Attr) {
	if a.Capabilities != nil {
		// The bounding set also limits root, who regains all others at the exec.
		for c := uintptr(0); c < 64; c++ {
			if kernelCapabilities()&^*a.Capabilities&(1<<c) != 0 {
				p.call("drop a capability", unix.SYS_PRCTL, unix.PR_CAPBSET_DROP, c)
			}
		}
		p.call("keep capabilities", unix.SYS_PRCTL, unix.PR_SET_KEEPCAPS, 1)
	}
	var groups uintptr
	if len(a.Groups) > 0 {
		groups = p.pointer(unsafe.Pointer(&a.Groups[0]))
	}
	p.call("set groups", sysSetgroups, uintptr(len(a.Groups)), groups)
	if a.GID != 0 {
		p.call("set group", sysSetgid, uintptr(a.GID))
	}
	if a.UID != 0 {
		p.call("set user", sysSetuid, uintptr(a.UID))
	}
	if a.Capabilities == nil {
		return
	}
	wanted := *a.Capabilities & kernelCapabilities()
	var sets [2]unix.CapUserData
	for i := range sets {
		bits := uint32(wanted >> (32 * i))
		sets[i] = unix.CapUserData{Effective: bits, Permitted: bits, Inheritable: bits}
	}
	header := &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	p.call("set capabilities", unix.SYS_CAPSET, p.pointer(unsafe.Pointer(header)), p.pointer(unsafe.Pointer(&sets)))
	// Only ambient capabilities outlive the exec of an unprivileged user.
	for c := uintptr(0); c < 64; c++ {
		if wanted&(1<<c) != 0 {
			p.call("raise capability "+strconv.Itoa(int(c)), unix.SYS_PRCTL, unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_RAISE, c)
		}
	}
}

// kernelCapabilities has a bit for each one that this kernel knows. An rc file
// serves many kernels, so a service goes without the others.
var kernelCapabilities = sync.OnceValue(func() uint64 {
	count := sort.Search(64, func(c int) bool {
		_, err := unix.PrctlRetInt(unix.PR_CAPBSET_READ, uintptr(c), 0, 0, 0)
		return errors.Is(err, unix.EINVAL)
	})
	return 1<<count - 1
})

func (p *plan) add(name string, s step) {
	p.steps, p.names = append(p.steps, s), append(p.names, name)
}

func (p *plan) call(name string, trap uintptr, args ...uintptr) {
	s := step{trap: trap}
	copy(s.args[:], args)
	p.add(name, s)
}

// mayFail lets the child carry on if the last step fails.
func (p *plan) mayFail() { p.steps[len(p.steps)-1].optional = true }

func (p *plan) open(path string, flags uintptr) {
	cwd := unix.AT_FDCWD
	p.call("open "+path, unix.SYS_OPENAT, uintptr(cwd), p.text(path), flags|unix.O_CLOEXEC)
}

// onOpened makes one call on the file just opened, and closes it.
func (p *plan) onOpened(name string, trap, a2, a3 uintptr) {
	p.steps[len(p.steps)-1].kind = opens
	p.add(name, step{kind: usesOpened, trap: trap, args: [6]uintptr{0, a2, a3}})
	p.add(name, step{kind: usesOpened, trap: unix.SYS_CLOSE})
}

func (p *plan) write(path, text string) {
	p.open(path, unix.O_WRONLY)
	p.onOpened("write "+path, unix.SYS_WRITE, p.text(text), uintptr(len(text)))
}

// pointer moves what ptr points to onto the heap, where it neither moves nor
// is collected while the plan lives.
func (p *plan) pointer(ptr unsafe.Pointer) uintptr {
	p.keep = append(p.keep, ptr)
	return uintptr(ptr)
}

func (p *plan) text(s string) uintptr {
	b, err := syscall.BytePtrFromString(s)
	if err != nil {
		p.err = fmt.Errorf("%q holds a NUL byte", s)
	}
	return p.pointer(unsafe.Pointer(b))
}

func (p *plan) list(words []string) uintptr {
	list, err := syscall.SlicePtrFromStrings(words)
	if err != nil {
		p.err = fmt.Errorf("%q holds a NUL byte", words)
	}
	return p.pointer(unsafe.Pointer(unsafe.SliceData(list)))
}
