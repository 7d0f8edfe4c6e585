package logclient

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/logwire"
)

var errSilent = errors.New("logd does not answer")

func ask(dir, name string, kind int, timeout time.Duration, text string) (*os.File, error) {
	fd, err := dial(dir, name, kind, timeout)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ECONNREFUSED) {
		return nil, fmt.Errorf("logd is not running: %w", err)
	} else if err != nil {
		return nil, err
	}
	// If logd has refused and gone already, reading brings its reason.
	_ = unix.Send(fd, []byte(text), unix.MSG_NOSIGNAL)
	err = unix.SetNonblock(fd, true)
	return os.NewFile(uintptr(fd), name), err
}

// Read calls each with every entry of the answer, until it returns false. An
// entry is valid only during the call. Unless the request is to follow the log,
// Read gives up when logd is silent for longer than timeout.
func Read(dir string, r logwire.Request, timeout time.Duration, each func(*logwire.Entry) bool) error {
	conn, err := ask(dir, logwire.ReadSocket, unix.SOCK_SEQPACKET, timeout, r.String())
	if err != nil {
		return err
	}
	defer conn.Close()
	for buf := make([]byte, logwire.MaxPacket); ; {
		if !r.Follow {
			_ = conn.SetReadDeadline(time.Now().Add(timeout)) // a socket always takes one
		}
		n, err := conn.Read(buf)
		switch {
		case errors.Is(err, io.EOF) && r.Follow:
			return errors.New("logd has ended")
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, os.ErrDeadlineExceeded):
			return errSilent
		case err != nil:
			return err
		}
		if e, ok := logwire.ParseRead(buf[:n]); ok && !each(&e) {
			return nil
		} else if reason, refused := bytes.CutPrefix(buf[:n], []byte(logwire.Refusal)); refused {
			return errors.New(string(reason))
		}
	}
}

// Control sends a command such as "clear" for a buffer, and returns the answer.
func Control(dir, command string, b logwire.Buffer, timeout time.Duration) (string, error) {
	conn, err := ask(dir, logwire.ControlSocket, unix.SOCK_STREAM, timeout, fmt.Sprintf("%s %d\x00", command, b))
	if err != nil {
		return "", err
	}
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(timeout))
	buf := make([]byte, 256)
	n, err := conn.Read(buf)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = errSilent
	}
	return string(bytes.TrimRight(buf[:n], "\x00")), err
}
