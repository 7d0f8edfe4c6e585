package testagent

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"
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
		for {
			n, err := unix.Read(kmsg, buf)
			if errors.Is(err, unix.EAGAIN) {
				break
			} else if err == nil {
				_, _ = w.WriteString(consoleLine(string(buf[:n]))) // Flush reports it
			} else if !errors.Is(err, unix.EPIPE) && !errors.Is(err, unix.EINTR) { // an overrun shows in the records' numbers
				return err
			}
		}
		_, _ = w.WriteString(strings.Repeat("\n", asked))
		if err := w.Flush(); err != nil {
			return err
		}
	}
}

// consoleLine returns "" for a record that is only for debugging.
func consoleLine(record string) string {
	const debug = 7
	var priority, number, microseconds uint64
	if _, err := fmt.Sscanf(record, "%d,%d,%d", &priority, &number, &microseconds); err != nil || priority&7 == debug {
		return ""
	}
	_, text, _ := strings.Cut(record, ";")
	text, _, _ = strings.Cut(text, "\n")
	// The kernel escapes backslashes and all but ASCII here, and not on a console.
	var plain []byte
	for len(text) > 0 {
		b, size := text[0], 1
		if strings.HasPrefix(text, `\x`) && len(text) >= 4 {
			_, _ = fmt.Sscanf(text[2:4], "%x", &b) // the kernel wrote it
			size = 4
		}
		plain, text = append(plain, b), text[size:]
	}
	var lines string
	for line := range strings.SplitSeq(string(plain), "\n") {
		lines += fmt.Sprintf("[%5d.%06d] %s\n", microseconds/1e6, microseconds%1e6, line)
	}
	return lines
}
