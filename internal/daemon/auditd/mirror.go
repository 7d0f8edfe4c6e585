package auditd

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/property"
)

// mirrorProperty is how whoever tests the device asks for a mirror.
const mirrorProperty = "ro.boot.audit_console"

// A mirror puts on the console the messages that the kernel keeps off it, under
// quiet or a low level in /proc/sys/kernel/printk. A nil mirror does nothing.
type mirror struct{ console *os.File }

// openMirror returns nil unless a mirror is asked for.
func openMirror() (*mirror, error) {
	var props property.Client
	if value, _ := props.Get(mirrorProperty); value != "1" {
		return nil, nil
	}
	console, err := os.OpenFile("/dev/console", os.O_WRONLY|unix.O_NOCTTY, 0)
	if err != nil {
		return nil, err
	}
	return &mirror{console}, nil
}

// The levels at which we log, and at which the kernel prints a record.
const (
	levelWarning = 4
	levelNotice  = 5
)

// hidden reports whether the console may have missed a message of this level.
func hidden(level int) bool {
	levels, _ := os.ReadFile("/proc/sys/kernel/printk")
	first, _, _ := strings.Cut(string(levels), "\t")
	shownBelow, _ := strconv.Atoi(first)
	if level >= shownBelow {
		return true
	}
	// Unless this is on, the kernel drops some or all of what programs log.
	writes, _ := os.ReadFile("/proc/sys/kernel/printk_devkmsg")
	return level == levelWarning && strings.Trim(string(writes), "\n\x00") != "on"
}

// show prints a message as the kernel would have, if it did not.
func (m *mirror) show(level int, format string, args ...any) {
	if m == nil || !hidden(level) {
		return
	}
	text := strings.Map(func(r rune) rune {
		if r < ' ' || r >= 0x7f {
			return '?'
		}
		return r
	}, fmt.Sprintf(format, args...))
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	// A write that fails has nowhere better to be reported.
	_, _ = fmt.Fprintf(m.console, "[%5d.%06d] %s\r\n", now.Sec, now.Nsec/1000, text)
}

// handBack lets the kernel's own printing through, for when auditd is gone.
func (m *mirror) handBack() {
	if m != nil && hidden(levelNotice) {
		_, _, _ = unix.Syscall(unix.SYS_SYSLOG, unix.SYSLOG_ACTION_CONSOLE_LEVEL, 0, levelNotice+1)
	}
}
