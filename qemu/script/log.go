package script

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/host/diagnose/denials"
	"github.com/seinit/seinit/qemu"
)

// tailLines is how much of the console a failure shows.
const tailLines = 40

func compile(pattern string) (*regexp.Regexp, error) { return regexp.Compile("(?m)" + pattern) }

// pattern reads [-count=N] RE. Without the flag, count is 0.
func (c *call) pattern() (re *regexp.Regexp, count int, err error) {
	if len(c.args) == 2 {
		text, ok := strings.CutPrefix(c.args[0], "-count=")
		if count, err = strconv.Atoi(text); !ok || err != nil || count < 1 || c.neg {
			return nil, 0, errUsage
		}
	}
	re, err = compile(c.args[len(c.args)-1])
	return re, count, err
}

func (s *state) fullLog() []string {
	if m := s.machine.Load(); m != nil {
		return slices.Concat(s.earlier, m.FullLog())
	}
	return s.earlier
}

// settle makes a round trip, so that what the guest has logged so far is here.
func (s *state) settle(ctx context.Context) error {
	if m := s.machine.Load(); s.shell && m.Running() {
		if _, err := m.Run(ctx, ":"); err != nil && m.Running() {
			return err
		}
	}
	return nil
}

// visible returns the lines since the mark.
func (s *state) visible(ctx context.Context) ([]string, error) {
	err := s.settle(ctx)
	return s.machine.Load().Log()[s.mark:], err
}

func (s *state) setMark(c *call) error {
	lines, err := s.visible(c.ctx)
	s.mark += len(lines)
	return err
}

func (s *state) waitLog(c *call) error {
	re, count, err := c.pattern()
	if err != nil {
		return err
	}
	return s.waitLines(c, max(count, 1), func(line string) bool {
		if !re.MatchString(line) {
			return false
		}
		if qemu.IsLoss(line) { // a script that waits for a loss expects it
			s.expected = append(s.expected, re)
		}
		return true
	})
}

func (s *state) waitLines(c *call, count int, match func(string) bool) error {
	for from := s.mark; count > 0; count-- {
		line, index, err := s.machine.Load().WaitLog(c.ctx, from, match)
		if err != nil {
			return err
		}
		fmt.Fprintln(c.Stdout(), line)
		from = index + 1
	}
	return nil
}

func (s *state) checkLog(c *call) error {
	re, count, err := c.pattern()
	if err != nil {
		return err
	}
	lines, err := s.visible(c.ctx)
	if err != nil {
		return err
	}
	lines = filter(lines, re.MatchString)
	fmt.Fprint(c.Stdout(), joinLines(lines))
	if c.neg == (len(lines) > 0) || count > 0 && len(lines) != count {
		return fmt.Errorf("%d lines of the log match %#q", len(lines), c.args[len(c.args)-1])
	}
	return nil
}

func (s *state) denied(c *call) error {
	if len(c.args) == 0 && !c.neg {
		return errUsage
	}
	re, err := compile(strings.Join(c.args, ""))
	if err != nil {
		return err
	}
	match := func(line string) bool { return qemu.IsDenial(line) && re.MatchString(line) }
	if !c.neg {
		s.expected = append(s.expected, re)
		return s.waitDenial(c, match)
	}
	lines, err := s.visible(c.ctx)
	if err == nil {
		err = s.readDenials(c.ctx)
		lines = s.machine.Load().Log()[s.mark:]
	}
	if err != nil {
		return err
	}
	if len(c.args) == 0 {
		return s.noUnexpected(lines)
	}
	if found := filter(lines, match); len(found) > 0 {
		return fmt.Errorf("forbidden denial: %s", found[0])
	}
	return s.noUnexpected(filter(lines, qemu.IsLoss))
}

// readDenials adds to the log the denials that the console has not shown.
func (s *state) readDenials(ctx context.Context) error {
	if m := s.machine.Load(); s.shell && m.Running() {
		if err := m.ReadDenials(ctx); err != nil && m.Running() {
			return err
		}
	}
	return nil
}

// waitDenial watches the console, and now and then asks the guest.
func (s *state) waitDenial(c *call, match func(string) bool) error {
	for {
		ctx, cancel := qemu.WithTimeout(c.ctx, 2*time.Second)
		err := s.waitLines(&call{c.TestScript, ctx, c.neg, c.args}, 1, match)
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) || c.ctx.Err() != nil {
			return err
		}
		if err := s.readDenials(c.ctx); err != nil {
			return err
		}
	}
}

func (s *state) tolerate(c *call) error {
	re, _, err := c.pattern()
	if err == nil {
		s.expected = append(s.expected, re)
	}
	return err
}

func (s *state) unexpected(lines []string) []string {
	return filter(lines, func(line string) bool {
		return (qemu.IsDenial(line) || qemu.IsLoss(line)) &&
			!slices.ContainsFunc(s.expected, func(re *regexp.Regexp) bool { return re.MatchString(line) })
	})
}

func (s *state) noUnexpected(lines []string) error {
	switch lines = s.unexpected(lines); {
	case len(lines) == 0:
		return nil
	case strings.Contains(lines[0], "callbacks suppressed"):
		return fmt.Errorf("denials may have been lost; boot with sysctl.kernel.printk_ratelimit=0: %s", lines[0])
	case qemu.IsLoss(lines[0]):
		return fmt.Errorf("denials may have been lost: %s", lines[0])
	}
	return fmt.Errorf("unexpected denial (1 of %d): %s", len(lines), lines[0])
}

func (s *state) saveLog(c *call) error {
	if err := s.settle(c.ctx); err != nil {
		return err
	}
	return os.WriteFile(c.MkAbs(c.args[0]), []byte(joinLines(s.fullLog())), 0o666)
}

// examine describes what a failed script left behind.
func (s *state) examine() string {
	var b strings.Builder
	if m := s.machine.Load(); m != nil {
		b.WriteString("\nThe console's last lines:\n" + m.Tail(tailLines))
		if s.logFile != nil {
			b.WriteString("All of it is in " + s.logFile.Name() + "\n")
		}
		if m.Resumed() {
			b.WriteString("The machine was resumed. With --cold it boots for real.\n")
		}
	}
	b.WriteString(s.crashes.String())
	if lines := s.unexpected(s.fullLog()); len(lines) > 0 {
		b.WriteString("\nUnexpected denials:\n")
		if err := denials.Explain(&b, joinLines(lines), s.root); err != nil {
			fmt.Fprintf(&b, "%sThey could not be diagnosed: %v\n", joinLines(lines), err)
		}
	}
	return b.String()
}

func filter(lines []string, keep func(string) bool) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return !keep(line) })
}

func joinLines(lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	return strings.Join(lines, "\n") + "\n"
}
