package script

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/seinit/seinit/qemu"
)

func (c *call) shellText() string {
	if len(c.args) == 1 {
		return c.args[0]
	}
	return qemu.Quote(c.args...)
}

// input takes what the stdin command has set, which testscript hands only to
// programs of the host.
func (s *state) input(c *call) (io.Reader, error) {
	if !s.prog.uses["stdin"] {
		return nil, nil
	}
	file := filepath.Join(s.work, ".tmp", "stdin")
	if err := c.Exec("sh", "-c", `cat >"$0"`, file); err != nil {
		return nil, err
	}
	data, err := os.ReadFile(file)
	return bytes.NewReader(data), err
}

func (s *state) run(c *call) error { return s.execute(c, c.shellText(), false) }

func (s *state) su(c *call) error {
	if s.opts.onBoard() {
		return errors.New("this needs QEMU: a real board has no way in for a privileged command")
	}
	return s.execute(c, c.shellText(), true)
}

func (s *state) runBlock(c *call) error {
	text := c.args[0]
	if strings.Contains(text, lineBreak) {
		text = "set -e; " + strings.ReplaceAll(text, lineBreak, "\n")
	}
	return s.execute(c, text, false)
}

func (s *state) execute(c *call, text string, privileged bool) error {
	stdin, err := s.input(c)
	if err != nil {
		return err
	}
	s.status, err = s.machine.Load().Exec(c.ctx, qemu.Command{Text: text, Privileged: privileged, Stdin: stdin, Stdout: c.Stdout(), Stderr: c.Stderr()})
	s.shell = true
	switch {
	case err != nil:
		return err
	case c.neg && s.status == 0:
		return errors.New("the command succeeded, and should have failed")
	case !c.neg && s.status != 0:
		return fmt.Errorf("exit status %d", s.status)
	}
	return nil
}

func (s *state) checkStatus(c *call) error {
	want, err := strconv.Atoi(c.args[0])
	switch {
	case err != nil:
		return errUsage
	case s.status < 0:
		return errors.New("no command has run in the guest")
	case (s.status == want) == c.neg:
		return fmt.Errorf("the exit status was %d", s.status)
	}
	return nil
}

func (s *state) until(c *call) error {
	var last qemu.Result
	defer func() {
		fmt.Fprint(c.Stdout(), last.Stdout)
		fmt.Fprint(c.Stderr(), last.Stderr)
	}()
	for {
		r, err := s.machine.Load().Run(c.ctx, c.shellText())
		if err != nil && last.Status != 0 {
			return fmt.Errorf("%w; the last exit status was %d", err, last.Status)
		} else if err != nil {
			return err
		}
		if last, s.status, s.shell = r, r.Status, true; r.Status == 0 {
			return nil
		}
		// The pause leaves the guest's processors to what is being waited for.
		select {
		case <-time.After(100 * time.Millisecond):
		case <-c.ctx.Done():
		}
	}
}

func (s *state) spawn(c *call) error {
	stdin, err := s.input(c)
	if err != nil {
		return err
	}
	m, text := s.machine.Load(), c.shellText()
	started := make(chan error, 2)
	go func() {
		_, err := m.Exec(s.ctx, qemu.Command{Text: text, Stdin: stdin, Started: func() { started <- nil }})
		started <- err
	}()
	s.shell = true
	select {
	case err := <-started:
		return err
	case <-c.ctx.Done():
		return context.Cause(c.ctx)
	}
}

func capture(c *call) error {
	value := strings.TrimSpace(c.ReadFile("stdout"))
	if len(c.args) == 2 {
		re, err := compile(c.args[1])
		if err != nil {
			return err
		}
		m := re.FindStringSubmatch(c.ReadFile("stdout"))
		if m == nil {
			return fmt.Errorf("no match for %#q in the output", c.args[1])
		}
		value = m[min(1, len(m)-1)]
	}
	c.Setenv(c.args[0], value)
	c.Logf("%s=%s", c.args[0], value)
	return nil
}

func (s *state) waitProp(c *call) error {
	m := s.machine.Load()
	s.shell = true
	err := m.WaitProp(c.ctx, c.args[0], c.args[1])
	if errors.Is(err, context.DeadlineExceeded) {
		ctx, cancel := qemu.WithTimeout(s.ctx, 5*time.Second)
		defer cancel()
		if r, getErr := m.Run(ctx, qemu.Quote("getprop", c.args[0])); getErr == nil {
			err = fmt.Errorf("%w; it is %q", err, strings.TrimSuffix(r.Stdout, "\n"))
		}
	}
	return err
}

func (s *state) push(c *call) error {
	f, err := os.Open(c.MkAbs(c.args[0]))
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if info.IsDir() {
		return fmt.Errorf("%s is a folder; push copies one file", c.args[0])
	}
	path := c.args[1]
	if strings.HasSuffix(path, "/") {
		path += info.Name()
	}
	return s.machine.Load().Push(c.ctx, path, f, info.Mode())
}

func (s *state) pull(c *call) error {
	var content bytes.Buffer // so that a failure leaves the host's file as it was
	if err := s.machine.Load().Pull(c.ctx, c.args[0], &content); err != nil {
		return err
	}
	return os.WriteFile(c.MkAbs(c.args[1]), content.Bytes(), 0o666)
}

func (s *state) typeLine(c *call) error {
	return s.machine.Load().Type(c.ctx, strings.Join(c.args, " ")+"\n")
}
