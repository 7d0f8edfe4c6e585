package supervisor

import (
	"fmt"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/child"
)

// RunTool runs a program such as e2fsck to its end.
func (s *Supervisor) RunTool(argv []string) (status int, output string, err error) {
	pipe, text, err := child.Capture(s.log, 0)
	if err != nil {
		return 0, "", err
	}
	done, err := s.Exec(&rc.Service{Args: argv}, Extra{Output: int(pipe.Fd())})
	if _ = pipe.Close(); err != nil {
		return 0, "", err
	}
	exit := <-done
	if exit.Failure != nil || !exit.Status.Exited() {
		err = fmt.Errorf("%s %s", argv[0], exit)
	}
	return exit.Status.ExitStatus(), <-text, err
}
