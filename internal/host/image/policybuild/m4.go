package policybuild

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/pkg/source"
)

// The limits on macros. Android's policy expands to about 4 MiB, in a fraction of a second.
const (
	maxMacroDepth  = 1024
	maxExpansion   = 32 << 20
	maxMacroMemory = 256 << 20
	// m4 gets this many seconds of processor time, and one more for each MiB of sources.
	macroSeconds = 3
	// maxMacroWait ends an m4 that is stuck without using the processor.
	maxMacroWait = 5 * time.Minute
)

// expand runs files through m4, keeping track of where each line came from.
func (b *builder) expand(ctx context.Context, files []*file) (conf, error) {
	variant := "userdebug"
	if b.release {
		variant = "user"
	}
	// --debug=i has m4 name each file as it opens it, which an m4 that is killed cannot do afterwards.
	args := []string{"--fatal-warnings", "--synclines", "--debug=i", fmt.Sprint("--nesting-limit=", maxMacroDepth), "-D", "target_build_variant=" + variant}
	// A policy is made of its sources alone: it runs no command, and touches no other file.
	for _, builtin := range []string{"syscmd", "esyscmd", "include", "sinclude", "undivert", "maketemp", "mkstemp", "debugfile", "builtin"} {
		args = append(args, "-U", builtin)
	}
	size := 0
	for _, f := range files {
		args, size = append(args, f.staged), size+len(f.text)
	}
	seconds := macroSeconds + size>>20
	limited, stop := context.WithTimeout(ctx, maxMacroWait)
	defer stop()
	cmd := hosttool.Command(limited, "m4", args...)
	out, said := &limitedText{full: stop}, &limitedText{full: stop}
	// m4 keeps large diversions in temporary files, which go with the work folder.
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = b.dir, append(cmd.Env, "TMPDIR=."), out, said
	if err := cmd.Start(); err != nil {
		return conf{}, err
	}
	if err := confine(cmd.Process.Pid, seconds); err != nil {
		stop()
		return conf{}, errors.Join(fmt.Errorf("limiting m4: %w", err), cmd.Wait())
	}
	err := cmd.Wait()
	c := conf{text: out.String(), src: b.src}
	if err == nil && limited.Err() == nil {
		return c, nil
	}
	reading, complaint := b.splitM4Log(said.String())
	exceeded := func(pos source.Pos, what string, limit int, unit string) (conf, error) {
		return conf{}, fault(pos, "syntax", fmt.Sprintf("the macros %s more than the limit of %d %s: does one call itself?", what, limit, unit))
	}
	status, _ := cmd.ProcessState.Sys().(syscall.WaitStatus)
	switch {
	case ctx.Err() != nil:
		return conf{}, ctx.Err()
	case errors.Is(limited.Err(), context.DeadlineExceeded):
		return exceeded(reading, "take", int(maxMacroWait.Minutes()), "minutes")
	case limited.Err() != nil, status.Signal() == syscall.SIGXFSZ:
		var last confLine
		for last = range c.lines() {
		}
		if last.pos.File == reading.File {
			reading = last.pos
		}
		return exceeded(reading, "expand to", maxExpansion>>20, "MiB")
	case status.Signal() == syscall.SIGXCPU:
		return exceeded(reading, "take", seconds, "s of processor time")
	case strings.Contains(complaint, "memory exhausted"), strings.Contains(complaint, "Cannot allocate memory"):
		return exceeded(reading, "take", maxMacroMemory>>20, "MiB of memory")
	}
	return conf{}, b.explainM4(complaint, fmt.Errorf("%s: m4: %w\n%s", reading, err, complaint))
}

// confine lowers the limits of a process that has just started.
func confine(pid, seconds int) error {
	for resource, most := range map[int]uint64{
		unix.RLIMIT_AS: maxMacroMemory, unix.RLIMIT_CPU: uint64(seconds), unix.RLIMIT_FSIZE: maxExpansion, unix.RLIMIT_CORE: 0,
	} {
		var limit unix.Rlimit
		err := unix.Prlimit(pid, resource, nil, &limit)
		if err == nil {
			limit.Cur = min(limit.Cur, most)
			err = unix.Prlimit(pid, resource, &limit, nil)
		}
		if err != nil && !errors.Is(err, unix.ESRCH) {
			return err
		}
	}
	return nil
}

// splitM4Log separates the file that m4 opened last from its complaints.
func (b *builder) splitM4Log(log string) (reading source.Pos, complaint string) {
	notes := regexp.MustCompile(`(?m)^m4debug:.*\n`)
	for _, note := range notes.FindAllString(log, -1) {
		if _, staged, ok := strings.Cut(note, "input read from "); ok {
			reading = b.src.pos(strings.Trim(staged, "`'\n"), 0)
		}
	}
	return reading, notes.ReplaceAllString(log, "")
}

// limitedText collects up to maxExpansion bytes, and then calls full.
type limitedText struct {
	strings.Builder
	full func()
}

func (t *limitedText) Write(p []byte) (int, error) {
	if t.Len()+len(p) > maxExpansion {
		t.full()
		return 0, io.ErrShortWrite
	}
	return t.Builder.Write(p)
}
