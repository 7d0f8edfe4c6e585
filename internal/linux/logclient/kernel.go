package logclient

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/logwire"
)

// DrainKernel calls each with the records that wait on a descriptor of /dev/kmsg that does not block.
func DrainKernel(fd int, each func(logwire.KernelRecord)) error {
	for buf := make([]byte, 8<<10); ; { // the longest that the kernel makes
		n, err := unix.Read(fd, buf)
		if errors.Is(err, unix.EAGAIN) {
			return nil
		} else if err != nil && !errors.Is(err, unix.EPIPE) && !errors.Is(err, unix.EINTR) { // the first says that records were overwritten
			return err
		}
		if r, ok := logwire.ParseKernel(buf[:max(n, 0)]); ok {
			each(r)
		}
	}
}
