// Package klog writes to the kernel log, and contains panics.
package klog

import (
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/source"
)

// maxRecord is below the size at which the kernel refuses a write to /dev/kmsg.
const maxRecord = 960

// The kernel's levels.
const (
	levelError = 3
	levelWarn  = 4
	levelInfo  = 6
	levelDebug = 7
)

// daemon is our facility, by which readers can tell us from the kernel.
const daemon = 3 << 3

// Logger writes one record per message. It is safe for concurrent use.
type Logger struct {
	tag   string
	out   io.Writer
	quiet *atomic.Int32 // the number of levels, from debug down, that are dropped
}

// Open returns a logger on /dev/kmsg, or on standard error if that fails.
func Open(tag string) *Logger {
	fd, err := unix.Open("/dev/kmsg", unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return New(tag, os.Stderr)
	}
	return On(tag, fd)
}

// On returns a logger on a descriptor of /dev/kmsg that is already open.
func On(tag string, fd int) *Logger { return New(tag, descriptor(fd)) }

// New returns a logger on out, which must be safe for concurrent use.
func New(tag string, out io.Writer) *Logger { return &Logger{tag, out, new(atomic.Int32)} }

// Tagged returns a logger on the same output under another tag.
func (l *Logger) Tagged(tag string) *Logger { return &Logger{tag, l.out, l.quiet} }

// SetLevel drops messages above a kernel level, 0 to 7. Errors are always kept.
func (l *Logger) SetLevel(level int) { l.quiet.Store(int32(levelDebug - max(level, levelError))) }

type descriptor int

func (fd descriptor) Write(p []byte) (int, error) { return unix.Write(int(fd), p) }

// Debugf logs a detail, which dmesg shows and a console normally does not.
func (l *Logger) Debugf(format string, args ...any) {
	l.write(levelDebug, fmt.Sprintf(format, args...))
}

// Infof logs progress.
func (l *Logger) Infof(format string, args ...any) { l.write(levelInfo, fmt.Sprintf(format, args...)) }

// Warnf logs something doubtful.
func (l *Logger) Warnf(format string, args ...any) { l.write(levelWarn, fmt.Sprintf(format, args...)) }

// Errorf logs a failure.
func (l *Logger) Errorf(format string, args ...any) {
	l.write(levelError, fmt.Sprintf(format, args...))
}

// Error logs err, unless it is nil.
func (l *Logger) Error(err error) {
	if err != nil {
		l.write(levelError, err.Error())
	}
}

// Check logs "cannot WHAT: ERR", unless err is nil.
func (l *Logger) Check(what string, err error) {
	if err != nil {
		l.Errorf("cannot %s: %v", what, err)
	}
}

// Problems logs what a parser found.
func (l *Logger) Problems(ps source.Problems) {
	for _, p := range ps {
		if p.Severity == source.Error {
			l.write(levelError, p.Error())
		} else {
			l.write(levelWarn, p.Error())
		}
	}
}

// write escapes control characters, so that no message can forge a record or
// drive a terminal, and continues a long message in further records.
func (l *Logger) write(level int32, msg string) {
	const maxRecords = 8
	if level > levelDebug-l.quiet.Load() {
		return
	}
	buf := make([]byte, 0, min(len(msg)+len(l.tag)+16, maxRecord+16))
	for n := 0; n == 0 || msg != "" && n < maxRecords; n++ {
		buf = strconv.AppendInt(append(buf[:0], '<'), int64(daemon|level), 10)
		buf = append(append(append(buf, '>'), l.tag...), ": "...)
		if n > 0 {
			buf = append(buf, "... "...)
		}
		for msg != "" && len(buf) < maxRecord {
			r, size := utf8.DecodeRuneInString(msg)
			if r < ' ' || 0x7f <= r && r < 0xa0 || r == utf8.RuneError {
				quoted := strconv.QuoteToASCII(msg[:size])
				buf = append(buf, quoted[1:len(quoted)-1]...)
			} else {
				buf = append(buf, msg[:size]...)
			}
			msg = msg[size:]
		}
		_, _ = l.out.Write(append(buf, '\n'))
	}
}

// Guard calls f. If f panics, it logs the panic with its stack and returns it
// as an error: a panic that escapes in PID 1 takes the kernel down.
func (l *Logger) Guard(what string, f func() error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("panic: %v", r)
			l.Errorf("contained a panic in %s: %v", what, r)
			for line := range strings.Lines(string(debug.Stack())) {
				l.Errorf("  %s", strings.TrimSpace(line))
			}
		}
	}()
	return f()
}

// Guarded returns f under Guard, for whatever runs it in a goroutine.
func (l *Logger) Guarded(what string, f func()) func() {
	return func() { _ = l.Guard(what, func() error { f(); return nil }) }
}

// Go runs f in a goroutine, under Guard.
func (l *Logger) Go(what string, f func()) { go l.Guarded(what, f)() }

// Within is Guard that waits no longer than limit. After that f goes on by itself.
func (l *Logger) Within(limit time.Duration, what string, f func() error) error {
	done := make(chan error, 1)
	go func() { done <- l.Guard(what, f) }()
	select {
	case err := <-done:
		return err
	case <-time.After(limit):
		return fmt.Errorf("giving up on %s after %v", what, limit)
	}
}

// After is time.AfterFunc under Guard.
func (l *Logger) After(d time.Duration, what string, f func()) *time.Timer {
	return time.AfterFunc(d, l.Guarded(what, f))
}
