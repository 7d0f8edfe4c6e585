package adbd

import (
	"cmp"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// shellID is the uid and gid of the user shell. A child's further groups are those of adbd's service.
const shellID = 2000

// dropsRoot reports whether a child is to become the user shell. If not, it stays who adbd is.
func (s *server) dropsRoot(wantsRoot bool) bool { return s.privileged && (!wantsRoot || !s.debug) }

// child prepares a program to run in a session of its own, so that one signal
// reaches all that it starts.
func (s *server) child(root bool, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if s.dropsRoot(root) {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: shellID, Gid: shellID, NoSetGroups: true}
	}
	name := "shell"
	if root && s.debug {
		name = "root"
	}
	cmd.Env = append(os.Environ(), "HOME=/", "USER="+name, "LOGNAME="+name, "SHELL="+s.shell, "TMPDIR=/data/local/tmp",
		"HOSTNAME="+cmp.Or(s.property("ro.product.device"), s.property("ro.hardware"), "seinit"))
	return cmd
}

// pipe returns our end of a pipe, whose reads and writes end when it is closed,
// and a child's, which blocks.
func pipe(toChild bool) (ours, theirs *os.File, err error) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
		return nil, nil, os.NewSyscallError("pipe", err)
	}
	if toChild {
		fds[0], fds[1] = fds[1], fds[0]
	}
	_ = unix.SetNonblock(fds[0], true) // it fails only for a bad descriptor
	return os.NewFile(uintptr(fds[0]), "pipe"), os.NewFile(uintptr(fds[1]), "pipe"), nil
}

// control runs a system call on a file without making it block, as Fd would.
func control(f syscall.Conn, call func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = call(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

// widen lets a pipe hold a whole packet. If the kernel refuses, it is only slower.
func widen(pipe *os.File) {
	_ = control(pipe, func(fd int) error {
		_, err := unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, largeBuffer)
		return err
	})
}

// socketPair is pipe(true) for much data, which a socket takes with less work.
func socketPair() (ours, theirs *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	_ = unix.SetsockoptInt(fds[0], unix.SOL_SOCKET, unix.SO_SNDBUF, largeBuffer) // else it is only slower
	_ = unix.SetNonblock(fds[0], true)                                           // it fails only for a bad descriptor
	return os.NewFile(uintptr(fds[0]), "socket"), os.NewFile(uintptr(fds[1]), "socket"), nil
}

func closeAll(files ...*os.File) {
	for _, f := range files {
		_ = f.Close() // it may be nil, or closed already
	}
}
