// Package spawn starts a program with all its attributes set between the fork
// and its one exec. Policy lets init run no helper that could set them.
package spawn

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/footprint"
)

// Attr describes a new process. It starts in its own process group, with umask
// 077, no blocked or ignored signal, and no descriptor but those given here.
type Attr struct {
	Path string
	Args []string
	Env  []string

	Stdio   [3]int // descriptors above 2
	Keep    []int  // descriptors that stay open under their numbers
	Console bool   // Stdio[0] becomes the terminal of a new session

	Seclabel     string // "" leaves the domain to the policy's transition
	UID, GID     uint32
	Groups       []uint32
	Capabilities *uint64 // the only ones it will ever have; nil leaves them to the uid
	Rlimits      []Rlimit
	Priority     int
	IOPriority   int
	OOMScore     *int
	TimerSlack   uint64 // in nanoseconds; 0 for the usual one
	Scheduler    *Scheduler

	Cgroup   string   // the folder of a version 2 group to start in
	Tasks    []string // "tasks" files of version 1 groups that exist for it alone
	WritePID []PIDFile
	Log      int // the descriptor for their complaints

	// With NewPID the child is the first process of the namespace, and the program its child.
	NewPID, NewMount bool
	NetNamespace     string
	SysMounts        []Mount // mounted again below the /sys of NetNamespace

	Sigstop bool // stop just before the exec
}

// PIDFile is an open file that gets the child's pid. If that fails, the child complains and carries on.
type PIDFile struct {
	FD        int
	Complaint string
}

// Rlimit is a resource limit.
type Rlimit struct {
	Resource int
	Cur, Max uint64
}

// Scheduler is a scheduling policy and its static priority.
type Scheduler struct{ Policy, Priority int }

// Mount is a file system to mount.
type Mount struct{ Type, Dir string }

// Process is a child. The caller reaps it, and then calls Release.
type Process struct {
	PID    int
	steps  []string
	result *result
	shared []byte // holds result, for a child with memory of its own
}

// Failure returns what kept the child from reaching its program, if anything
// has so far. Such a child exits with status 127.
func (p *Process) Failure() error {
	if p.result == nil || p.result.errno == 0 {
		return nil
	}
	step := p.steps[p.result.step]
	if program, ok := strings.CutPrefix(step, "exec "); ok && p.result.errno == unix.ENOENT {
		if lacked := lackedInterpreter(program); lacked != "" {
			step += ": " + lacked
		}
	}
	return fmt.Errorf("%s: %w", step, p.result.errno)
}

// Release frees what Failure needs.
func (p *Process) Release() {
	if p.shared != nil {
		_ = unix.Munmap(p.shared)
	}
	p.shared, p.result, p.steps = nil, nil, nil
}

// Start creates the process.
func Start(a *Attr) (*Process, error) {
	flags := uint64(0)
	if a.NewPID {
		flags |= unix.CLONE_NEWPID
	}
	if a.NewMount {
		flags |= unix.CLONE_NEWNS
	}
	p := &Process{result: new(result)}
	// Sharing memory is faster, but halts init until the exec. So it is not for
	// a child that stops itself, never execs, or joins groups of others' that may be frozen.
	if !a.Sigstop && !a.NewPID && len(a.WritePID) == 0 {
		flags |= unix.CLONE_VM | unix.CLONE_VFORK
	} else {
		var err error
		p.shared, err = unix.Mmap(-1, 0, int(unsafe.Sizeof(result{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANON)
		if err != nil {
			return nil, fmt.Errorf("fork: %w", err)
		}
		p.result = (*result)(unsafe.Pointer(&p.shared[0]))
	}
	err := p.clone(a, flags, true)
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.E2BIG) || errors.Is(err, unix.EINVAL) {
		err = p.clone(a, flags, false) // a kernel before 5.7
	}
	if err != nil || p.shared == nil && p.Failure() == nil {
		p.Release()
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

// cloneArgs is the kernel's struct clone_args.
type cloneArgs struct {
	flags, _, _, _, exitSignal, _, _, _, _, _, cgroup uint64
}

// clone starts the child. A modern kernel resets its signal handlers in one go, and starts
// it in its group, which spares the global pause that moving a process takes.
func (p *Process) clone(a *Attr, flags uint64, modern bool) error {
	pl := newPlan(a, modern)
	if pl.err != nil {
		return pl.err
	}
	trap, a1, a2 := uintptr(unix.SYS_CLONE), uintptr(flags)|uintptr(unix.SIGCHLD), uintptr(0)
	if modern {
		args := &cloneArgs{flags: flags | unix.CLONE_CLEAR_SIGHAND, exitSignal: uint64(unix.SIGCHLD)}
		if a.Cgroup != "" {
			fd, err := unix.Open(a.Cgroup, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
			if err != nil {
				return fmt.Errorf("open %s: %w", a.Cgroup, err)
			}
			defer func() { _ = unix.Close(fd) }()
			args.flags, args.cgroup = args.flags|unix.CLONE_INTO_CGROUP, uint64(fd)
		}
		trap, a1, a2 = unix.SYS_CLONE3, pl.pointer(unsafe.Pointer(args)), unsafe.Sizeof(*args)
	}
	var pid int
	footprint.WithSlack(footprint.DefaultSlack, func() { pid = int(fork(trap, a1, a2, pl, p.result)) })
	runtime.KeepAlive(pl)
	if pid < 0 {
		return fmt.Errorf("fork: %w", syscall.Errno(-pid))
	}
	p.PID, p.steps = pid, pl.names
	if p.shared != nil && !a.Console {
		// The child may not have run yet, and must be found by its group already.
		_ = unix.Setpgid(pid, pid)
	}
	return nil
}
