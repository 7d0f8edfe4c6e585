package testagent

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/instrument/channel"
)

// ServeTerminal is Serve on a terminal, whose settings it restores.
func (a Agent) ServeTerminal(in, out *os.File) error {
	fd := int(in.Fd())
	old, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return fmt.Errorf("standard input is not a terminal: %w", err)
	}
	// With a frame as the terminal's line, the agent wakes once for each frame
	// and not once for each byte.
	t := *old
	t.Iflag, t.Lflag = 0, unix.ICANON|unix.IEXTEN
	t.Cc[unix.VEOL], t.Cc[unix.VEOL2] = channel.FrameEnd, quit
	if err := unix.IoctlSetTermios(fd, unix.TCSETS, &t); err != nil {
		return fmt.Errorf("setting up the terminal: %w", err)
	}
	fmt.Fprintln(out, "testagent: the host has this console; Ctrl-C takes it back")
	a.Serve(in, out)
	return unix.IoctlSetTermios(fd, unix.TCSETS, old)
}
