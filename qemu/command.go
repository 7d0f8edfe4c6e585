package qemu

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"regexp"
	"strings"

	"github.com/seinit/seinit/internal/host/su"
	"github.com/seinit/seinit/internal/instrument/channel"
)

// A Command is shell text for the guest, and its streams. It runs as the
// console's user, in u:r:shell:s0, without a terminal.
type Command struct {
	Text string
	// Stdin may be nil for no input, and the writers nil to drop the output.
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	// Linger also waits for background processes that hold the output open, as
	// ssh does. Otherwise they keep running, and their later output is dropped.
	Linger bool
	// Privileged runs the command as root, in a domain that may do anything. It needs Options.Privileged.
	Privileged bool
	// Started, if set, is called once the guest has the command.
	Started func()
}

// Exec runs a command and returns its exit status, which is 128 plus the signal
// if it was killed. The command may take as long as ctx lasts, and is killed
// when that ends.
func (m *Machine) Exec(ctx context.Context, cmd Command) (status int, err error) {
	kind := channel.Run
	if cmd.Linger {
		kind = channel.RunToEOF
	}
	if cmd.Privileged {
		if m.lent == nil {
			return 0, errors.New("the machine was made without Options.Privileged")
		}
		// An error, and not a status that might be taken for the command's.
		if r, err := m.Run(ctx, "[ -x "+su.Program+" ]"); err != nil || r.Status != 0 {
			return 0, cmp.Or(err, errors.New("privileged commands are not possible: the guest's policy is no longer that of the image that was built"))
		}
		cmd.Text = "exec " + Quote(su.Program, channel.SuArgument, cmd.Text)
	}
	return m.do(ctx, channel.Request{
		Kind: kind, Text: cmd.Text, Stdin: cmd.Stdin, Stdout: cmd.Stdout, Stderr: cmd.Stderr, Started: cmd.Started,
	})
}

func (m *Machine) do(ctx context.Context, r channel.Request) (int, error) {
	c := m.current()
	attaching, cancel := bounded(ctx)
	client, err := c.attach(attaching)
	cancel()
	if err != nil {
		return 0, err
	}
	status, err := client.Do(ctx, r)
	if stop := c.stopped(); stop != nil && errors.Is(err, channel.ErrClosed) {
		return 0, stop
	}
	if m.line != nil && err == nil {
		m.line.settle(ctx)
	}
	return status, err
}

// A Result is what a command left.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// Run runs shell text with no input. A status other than 0 is not an error.
func (m *Machine) Run(ctx context.Context, text string) (Result, error) {
	return m.ask(ctx, channel.Request{Kind: channel.Run, Text: text})
}

func (m *Machine) ask(ctx context.Context, r channel.Request) (Result, error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	var stdout, stderr strings.Builder
	r.Stdout, r.Stderr = cmp.Or[io.Writer](r.Stdout, &stdout), &stderr
	status, err := m.do(ctx, r)
	return Result{stdout.String(), stderr.String(), status}, err
}

// succeed carries out a request that must end with status 0.
func (m *Machine) succeed(ctx context.Context, what string, request channel.Request) error {
	r, err := m.ask(ctx, request)
	if err == nil && r.Status != 0 {
		err = fmt.Errorf("%s (exit status %d)", strings.TrimSpace(r.Stderr), r.Status)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	return nil
}

// WaitProp waits until a property has a value, where * is any but the empty
// one. The shell must be allowed to read it.
func (m *Machine) WaitProp(ctx context.Context, name, value string) error {
	goal := name + "=" + value
	return m.succeed(ctx, "waiting for "+goal, channel.Request{Kind: channel.WaitProp, Text: goal})
}

// LastOutput returns the last lines that a service wrote, as logd has them. It does
// not disturb the console: while the shell has that, as after Type, it fails.
func (m *Machine) LastOutput(ctx context.Context, service string) (string, error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	client := m.current().agent()
	if client == nil || m.opts.Image.Android != "" {
		return "", errors.New("no agent of seinit's own image has the console")
	}
	var stdout, stderr strings.Builder
	status, err := client.Do(ctx, channel.Request{Kind: channel.LastOutput, Text: service, Stdout: &stdout, Stderr: &stderr})
	if err == nil && status != 0 {
		err = errors.New(strings.TrimSpace(stderr.String()))
	}
	return stdout.String(), err
}

// Push writes a file of the guest. One that is new gets the permissions perm.
func (m *Machine) Push(ctx context.Context, path string, content io.Reader, perm fs.FileMode) error {
	in, out := io.Pipe()
	defer in.Close()
	receive, packer := "cat", io.WriteCloser(out)
	if m.drivesOwnImage() { // which has busybox, and each byte on the line costs far more than packing it
		receive, packer = "busybox gunzip", gzip.NewWriter(out)
	}
	failed := make(chan error, 1)
	go func() {
		defer out.Close()
		if _, err := io.Copy(packer, content); err == nil {
			packer.Close()
		} else if !errors.Is(err, io.ErrClosedPipe) {
			failed <- err // which the command would take for the end of its input
		}
	}()
	text := fmt.Sprintf(`f=%s; if [ -e "$f" ]; then %s >"$f"; else %[2]s >"$f" && chmod -- %o "$f"; fi`, Quote(path), receive, perm.Perm())
	// A frame's round trip is worth filling, and the packer writes a little at a time.
	err := m.succeed(ctx, "pushing "+path, channel.Request{Kind: channel.Run, Text: text, Stdin: fullReader{in}})
	select {
	case err := <-failed:
		return fmt.Errorf("pushing %s: %w", path, err)
	default:
		return err
	}
}

type fullReader struct{ io.Reader }

func (r fullReader) Read(p []byte) (int, error) { return io.ReadFull(r.Reader, p) }

// Pull copies a file of the guest to w.
func (m *Machine) Pull(ctx context.Context, path string, w io.Writer) error {
	if !m.drivesOwnImage() {
		return m.succeed(ctx, "pulling "+path, channel.Request{Kind: channel.Run, Text: "cat <" + Quote(path), Stdout: w})
	}
	var packed bytes.Buffer
	if err := m.succeed(ctx, "pulling "+path, channel.Request{Kind: channel.Run, Text: "busybox gzip -1 <" + Quote(path), Stdout: &packed}); err != nil {
		return err
	}
	content, err := gzip.NewReader(&packed)
	if err == nil {
		_, err = io.Copy(w, content)
	}
	return err
}

// Type sends keys to the console's own shell, whose output goes to the log.
// Commands that are still running are ended first.
func (m *Machine) Type(ctx context.Context, keys string) error {
	ctx, cancel := bounded(ctx)
	defer cancel()
	c := m.current()
	if stop := c.stopped(); stop != nil {
		return stop
	}
	if err := c.detach(ctx); err != nil {
		return err
	}
	c.keys(keys)
	return nil
}

var plainWord = regexp.MustCompile(`^[\w./,:@%+-]+$`)

// Quote returns shell text that stands for exactly these words.
func Quote(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		if quoted[i] = word; !plainWord.MatchString(word) {
			quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(quoted, " ")
}
