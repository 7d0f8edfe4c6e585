// Package adbclient reaches a device through the user's adb server, which holds
// the keys and the USB ports.
package adbclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/adb"
)

// A Device is one that the adb server knows, or can connect to.
type Device struct {
	// Serial is as `adb devices` shows it. Empty stands for the only device.
	Serial string
}

// Find returns the device that a user has named: by its serial number, as
// HOST:PORT, by a port on 127.0.0.1, or not at all.
func Find(ctx context.Context, name string) (Device, error) {
	d := Device{cmp.Or(name, os.Getenv("ANDROID_SERIAL"))}
	if _, err := strconv.ParseUint(d.Serial, 10, 16); err == nil {
		if _, err := d.ask(ctx, "get-state"); err != nil { // a serial number may look like a port
			d.Serial = "127.0.0.1:" + d.Serial
		}
	}
	err := d.Connect(ctx)
	if err != nil {
		return d, err
	}
	if d.Serial, err = d.ask(ctx, "get-serialno"); err != nil {
		return d, err
	}
	features, err := d.ask(ctx, "features")
	if err == nil && !slices.Contains(strings.Split(features, ","), adb.Feature) {
		err = fmt.Errorf("%s does not run seinit's adbd", d.Serial)
	}
	return d, err
}

// connectTime covers a handshake, which the server answers for before it is done.
const connectTime = 15 * time.Second

// Connect waits a short while for the device to be ready, and has the server
// connect to one that is on the network.
func (d Device) Connect(ctx context.Context) error {
	_, _, notAddress := net.SplitHostPort(d.Serial)
	for start, tried := time.Now(), false; ; {
		_, err := d.ask(ctx, "get-state")
		refusal, refused := errors.AsType[refusal](err)
		switch {
		case !refused:
			return err
		case !tried && notAddress == nil:
			tried = true
			// Left to itself, the server tries a lost device only every ten seconds.
			_, _ = ask(ctx, "host:disconnect:"+d.Serial) // it may not know the device
			if answer, err := ask(ctx, "host:connect:"+d.Serial); err != nil {
				return err
			} else if !strings.Contains(answer, "connected to") && !strings.Contains(answer, "authenticate") {
				return errors.New(answer)
			}
			continue
		case strings.Contains(string(refusal), "unauthorized"):
			return fmt.Errorf("%s does not know this host's adb key: build its image with --adb-key ~/.android/adbkey.pub", cmp.Or(d.Serial, "the device"))
		case d.Serial == "" && (strings.Contains(string(refusal), "no devices") || strings.Contains(string(refusal), "more than one")):
			return fmt.Errorf("%w: name one with --adb, such as the port of `seinit run --adb`", err)
		case strings.Contains(string(refusal), "not found"), time.Since(start) > connectTime:
			return fmt.Errorf("%w: is it running an image that was built with --adb-key?", err)
		}
		select {
		case <-time.After(50 * time.Millisecond):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (d Device) ask(ctx context.Context, question string) (string, error) {
	if d.Serial == "" {
		return ask(ctx, "host:"+question)
	}
	return ask(ctx, "host-serial:"+d.Serial+":"+question)
}

// A refusal is the server's own words.
type refusal string

func (r refusal) Error() string { return "adb: " + strings.SplitN(string(r), "\n", 2)[0] }

func ask(ctx context.Context, question string) (string, error) {
	c, err := request(ctx, question)
	if err != nil {
		return "", err
	}
	defer c.Close()
	return readCounted(c)
}

// request sends texts to the server, each of which must be accepted. The stream is closed when ctx ends.
func request(ctx context.Context, texts ...string) (net.Conn, error) {
	socket, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	c := cancellable{socket, context.AfterFunc(ctx, func() { _ = socket.Close() })}
	for _, text := range texts {
		var status [4]byte
		if _, err = fmt.Fprintf(c, "%04x%s", len(text), text); err == nil {
			_, err = io.ReadFull(c, status[:])
		}
		if err == nil && string(status[:]) != "OKAY" {
			if text, err = readCounted(c); err == nil {
				err = refusal(text)
			}
		}
		if err != nil {
			_ = c.Close()
			return nil, cmp.Or(context.Cause(ctx), err)
		}
	}
	return c, nil
}

type cancellable struct {
	net.Conn
	stop func() bool
}

func (c cancellable) Close() error {
	c.stop()
	return c.Conn.Close()
}

// readCounted reads a text that comes after its length, in four hexadecimal digits.
func readCounted(r io.Reader) (string, error) {
	var digits [4]byte
	if _, err := io.ReadFull(r, digits[:]); err != nil {
		return "", fmt.Errorf("the adb server hung up: %w", err)
	}
	size, err := strconv.ParseUint(string(digits[:]), 16, 16)
	if err != nil {
		return "", fmt.Errorf("not an adb server: it says %+q", digits)
	}
	text := make([]byte, size)
	_, err = io.ReadFull(r, text)
	return string(text), err
}

// dial finds the server as adb does, and likewise starts it if there is none.
func dial(ctx context.Context) (net.Conn, error) {
	network := "tcp"
	address := net.JoinHostPort(cmp.Or(os.Getenv("ANDROID_ADB_SERVER_ADDRESS"), "127.0.0.1"), cmp.Or(os.Getenv("ANDROID_ADB_SERVER_PORT"), "5037"))
	switch kind, rest, _ := strings.Cut(os.Getenv("ADB_SERVER_SOCKET"), ":"); {
	case kind == "":
	case kind == "tcp" && strings.Contains(rest, ":"):
		address = rest
	case kind == "tcp":
		address = "127.0.0.1:" + rest
	case kind == "localfilesystem":
		network, address = "unix", rest
	case kind == "localabstract":
		network, address = "unix", "@"+rest
	default:
		return nil, fmt.Errorf("ADB_SERVER_SOCKET names the unknown kind of socket %q", kind)
	}
	var dialer net.Dialer
	c, err := dialer.DialContext(ctx, network, address)
	if !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, syscall.ENOENT) {
		return c, err
	}
	if out, err := exec.CommandContext(ctx, "adb", "start-server").CombinedOutput(); errors.Is(err, exec.ErrNotFound) {
		return nil, errors.New("this needs adb: install the package of that name")
	} else if err != nil {
		return nil, fmt.Errorf("adb start-server: %w\n%s", err, out)
	}
	return dialer.DialContext(ctx, network, address)
}
