package testagent

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/linux/logclient"
)

// followLog prints the kernel's log as a console would, from its start. For each
// byte of input it prints what has been logged until then, and an empty line.
func followLog(in *os.File, out io.Writer) error {
	kmsg, err := unix.Open("/dev/kmsg", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: "/dev/kmsg", Err: err}
	}
	w, buf := bufio.NewWriterSize(out, 64<<10), make([]byte, 8192)
	for {
		watched := []unix.PollFd{{Fd: int32(in.Fd()), Events: unix.POLLIN}, {Fd: int32(kmsg), Events: unix.POLLIN}}
		if _, err := unix.Poll(watched, -1); err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		asked := 0
		if watched[0].Revents != 0 {
			if asked, err = in.Read(buf); err != nil {
				return nil // the host has gone
			}
		}
		err := logclient.DrainKernel(kmsg, func(r logwire.KernelRecord) {
			for line := range bytes.SplitSeq(r.Text, []byte("\n")) {
				if r.Priority != logwire.Debug {
					fmt.Fprintf(w, "[%5d.%06d] %s\n", r.Time/1e9, r.Time%1e9/1e3, line) // Flush reports a failure
				}
			}
		})
		_, _ = w.WriteString(strings.Repeat("\n", asked))
		if err := errors.Join(err, w.Flush()); err != nil {
			return err
		}
	}
}
