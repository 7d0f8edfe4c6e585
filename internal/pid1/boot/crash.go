package boot

import (
	"cmp"
	"errors"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/pid1/signals"
)

// crashFile gets the report of a fatal error in Go's runtime.
const crashFile = "/data/misc/init_crash"

func (s *system) prepareForCrash() {
	err := signals.HandleCrash(crashFile, s.fatalTarget())
	if s.keepsCrashes = err == nil; !errors.Is(err, errors.ErrUnsupported) {
		s.check("prepare for a crash", err)
	}
}

// reportCrash publishes the first line of the report that the last boot has left, if any.
func (s *system) reportCrash() {
	if !s.keepsCrashes {
		return
	}
	f, err := os.OpenFile(crashFile, os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return
	}
	defer func() { _ = f.Close() }()
	data, _ := io.ReadAll(io.LimitReader(f, 1<<20))
	report := strings.TrimRight(string(data), "\x00")
	cause, _, _ := strings.Cut(strings.TrimSpace(report), "\n")
	const kept = crashFile + ".last"
	s.log.Errorf("the last boot ended in a crash of init: %s; see %s", cause, kept)
	s.set("sys.boot.crash", valid.Fit(cmp.Or(cause, "unknown")))
	s.check("put the report away", errors.Join(f.Truncate(int64(len(report))), os.Rename(crashFile, kept)))
}
