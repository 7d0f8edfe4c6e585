package supervisor

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
)

// RunTool runs a program such as e2fsck to its end.
func (s *Supervisor) RunTool(argv []string) (status int, output string, err error) {
	const maxOutput = 64 << 10
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		return 0, "", os.NewSyscallError("pipe", err)
	}
	from := os.NewFile(uintptr(pipe[0]), argv[0])
	defer func() { _ = from.Close() }()
	done, err := s.Exec(&rc.Service{Args: argv}, Extra{Output: pipe[1]})
	_ = unix.Close(pipe[1])
	if err != nil {
		return 0, "", err
	}
	text, _ := io.ReadAll(io.LimitReader(from, maxOutput))
	_, _ = io.Copy(io.Discard, from)
	exit := <-done
	if exit.Failure != nil || !exit.Status.Exited() {
		err = fmt.Errorf("%s %s", argv[0], exit)
	}
	return exit.Status.ExitStatus(), string(text), err
}
