package qemu

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Log returns the console's lines since the power last came on. The output of
// commands is not among them.
func (m *Machine) Log() []string { return m.current().log() }

func (c *console) log() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.text.lines)
}

// FullLog returns the console's lines of every boot.
func (m *Machine) FullLog() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	var lines []string
	for _, c := range m.boots {
		lines = append(lines, c.log()...)
	}
	return lines
}

// Tail returns the last n lines of Log, made safe to show on a terminal.
func (m *Machine) Tail(n int) string {
	lines := m.Log()
	var b strings.Builder
	for _, line := range lines[max(0, len(lines)-n):] {
		for _, r := range line {
			if unicode.IsControl(r) && r != '\t' {
				b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
			} else {
				b.WriteRune(r)
			}
		}
		b.WriteByte('\n')
	}
	return b.String()
}

var denial = regexp.MustCompile(`avc: +denied |\bSELINUX_ERR\b|\btype=1401 `)

// IsDenial reports whether a line of the log is a refusal by SELinux: an AVC
// denial of the kernel or of init, or an invalid context or transition. One that
// the machine's stop has cut off does not count.
func IsDenial(line string) bool { return denial.MatchString(line) && !strings.HasSuffix(line, cutOff) }

// Denials returns the denials in FullLog. The kernel prints them a moment after
// the refusal, so the list is certain to be whole only after PowerOff,
// and only if LostDenials is then empty.
func (m *Machine) Denials() []string {
	return slices.DeleteFunc(m.FullLog(), func(line string) bool { return !IsDenial(line) })
}

// WaitLog waits for a line of Log, from index from on, that match accepts. It
// returns the line and its index. A regular expression's MatchString fits.
func (m *Machine) WaitLog(ctx context.Context, from int, match func(line string) bool) (line string, index int, err error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	c := m.current()
	for index = from; ; {
		var fresh []string
		err := c.await(ctx, func() bool {
			fresh = c.text.lines[min(index, len(c.text.lines)):]
			return len(fresh) > 0
		})
		if err != nil {
			return "", 0, fmt.Errorf("waiting for a line of the log: %w", err)
		}
		if i := slices.IndexFunc(fresh, match); i >= 0 {
			return fresh[i], index + i, nil
		}
		index += len(fresh)
	}
}
