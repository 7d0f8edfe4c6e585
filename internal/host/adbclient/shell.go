package adbclient

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/seinit/seinit/internal/format/adb"
)

// ErrLost is the error of a command whose device went away.
var ErrLost = errors.New("the connection to the device was lost")

// An ExitError is that of a command whose status was not 0.
type ExitError struct {
	Status int
	Stderr string
}

func (e *ExitError) Error() string {
	return fmt.Sprintf("%s (exit status %d)", strings.TrimSpace(e.Stderr), e.Status)
}

// A Command is running on a device, as root if that has a debug image. Reading
// gives its output, and at the end io.EOF, an *ExitError or ErrLost.
type Command struct {
	conn   net.Conn
	in     *bufio.Reader
	output io.Reader // the rest of a frame
	stderr strings.Builder
	end    error
}

// Start runs shell text, until ctx ends at the latest. With no text it starts an
// interactive shell on a terminal.
func (d Device) Start(ctx context.Context, text string) (*Command, error) {
	conn, err := request(ctx, "host:transport:"+d.Serial, "shell,v2,"+adb.RootOption+":"+text)
	if err != nil {
		return nil, err
	}
	return &Command{conn: conn, in: bufio.NewReader(conn), output: strings.NewReader("")}, nil
}

// Output runs shell text to its end.
func (d Device) Output(ctx context.Context, text string) (string, error) {
	c, err := d.Start(ctx, text)
	if err != nil {
		return "", err
	}
	defer c.Close()
	out, err := io.ReadAll(c)
	return string(out), err
}

func (c *Command) Read(p []byte) (int, error) {
	const maxStderr = 64 << 10
	for c.end == nil && len(p) > 0 {
		if n, _ := c.output.Read(p); n > 0 {
			return n, nil
		}
		var status [1]byte
		switch kind, data, err := adb.ReadFrame(c.in); {
		case err != nil:
			c.end = ErrLost
		case kind == adb.Stdout:
			c.output = data
		case kind != adb.Exit:
			_, _ = io.CopyN(&c.stderr, data, int64(maxStderr-c.stderr.Len())) // the next frame shows a loss
			_, _ = io.Copy(io.Discard, data)
		default:
			if _, err := io.ReadFull(data, status[:]); err != nil {
				c.end = ErrLost
			} else if c.end = io.EOF; status[0] != 0 {
				c.end = &ExitError{int(status[0]), c.stderr.String()}
			}
		}
	}
	return 0, c.end
}

// Write sends input.
func (c *Command) Write(p []byte) (int, error) {
	if _, err := c.conn.Write(append(adb.AppendFrameHeader(nil, adb.Stdin, len(p)), p...)); err != nil {
		return 0, ErrLost
	}
	return len(p), nil
}

// Close hangs up on a command that is still running.
func (c *Command) Close() error { return c.conn.Close() }

// CloseInput ends the command's input.
func (c *Command) CloseInput() error {
	_, err := c.conn.Write(adb.AppendFrameHeader(nil, adb.CloseStdin, 0))
	return err
}
