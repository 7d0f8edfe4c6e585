package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/wire"
)

// dial connects to a socket, sends data and leaves the connection open.
func dial(socket string, data []byte) (int, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return -1, err
	}
	if err := unix.Connect(fd, &unix.SockaddrUnix{Name: socket}); err != nil {
		return -1, err
	}
	// A client that is dropped learns so from its reply.
	_, _ = unix.SendmsgN(fd, data, nil, nil, unix.MSG_NOSIGNAL)
	return fd, nil
}

// exchange returns the reply to data.
func exchange(socket string, data []byte) ([]byte, error) {
	fd, err := dial(socket, data)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	reply := make([]byte, 4+wire.MaxReason)
	n, err := unix.Read(fd, reply)
	return reply[:max(n, 0)], err
}

func printReply(reply []byte, err error) error {
	if len(reply) < 4 {
		return errors.Join(errors.New("no result code"), err)
	}
	fmt.Printf("%#x %s\n", binary.NativeEndian.Uint32(reply), reply[4:])
	return nil
}

// send makes a request without checking it first. VALUE may hold Go's escapes.
func send(args []string) error {
	value, err := strconv.Unquote(`"` + args[2] + `"`)
	if err != nil {
		return err
	}
	return printReply(exchange("/dev/socket/"+args[0], wire.AppendRequest(nil, args[1], value)))
}

// legacy sends the fixed-size message, and waits for init to hang up.
func legacy(args []string) error {
	var message [128]byte
	binary.NativeEndian.PutUint32(message[:], 1)
	copy(message[4:35], args[0])
	copy(message[36:127], args[1])
	reply, err := exchange(wire.Socket, message[:])
	if len(reply) > 0 {
		return fmt.Errorf("a legacy request got the reply %q", reply)
	}
	return err
}

// stall shows that a set is answered while an earlier client is still waited for.
func stall(args []string) error {
	// On a busy host, the stalled client's time may run out first.
	for range 5 {
		fd, err := dial(wire.Socket, wire.AppendRequest(nil, args[0], "never")[:9])
		if err == nil {
			err = props.Set(args[0], "overtook")
		}
		if err != nil {
			return err
		}
		if _, _, err := unix.Recvfrom(fd, make([]byte, 1), unix.MSG_DONTWAIT); errors.Is(err, unix.EAGAIN) {
			return nil
		}
	}
	return errors.New("each set waited for the stalled client")
}

// initUsage returns how many descriptors and KiB of its own memory init holds.
func initUsage() (fds, kib int, err error) {
	open, err1 := os.ReadDir("/proc/1/fd")
	status, err2 := os.ReadFile("/proc/1/status")
	_, anon, _ := strings.Cut(string(status), "RssAnon:")
	_, err = fmt.Sscan(anon, &kib)
	return len(open), kib, errors.Join(err1, err2, err)
}

// flood leaves 600 requests unfinished, of 20 MB in all, and then makes a whole one.
func flood(args []string) error {
	const maxFDs, maxKiB = 140, 8 << 10
	fds, kib, err := initUsage()
	if err != nil {
		return err
	}
	huge := binary.NativeEndian.AppendUint32(wire.AppendRequest(nil, "", "")[:4], 1<<32-1)
	if err := printReply(exchange(wire.Socket, huge)); err != nil {
		return err
	}
	long := wire.AppendRequest(nil, strings.Repeat("n", 0xffff), strings.Repeat("v", 0xffff))[:100_000]
	for i := range 600 {
		data := long
		if i >= 200 {
			data = long[:i%8]
		}
		if _, err := dial(wire.Socket, data); err != nil {
			return err
		}
	}
	if err := props.Set(args[0], "served"); err != nil {
		return err
	}
	moreFDs, moreKiB, err := initUsage()
	growth := fmt.Sprintf("init holds %d more descriptors and %d more KiB", moreFDs-fds, moreKiB-kib)
	if moreFDs-fds > maxFDs || moreKiB-kib > maxKiB {
		return errors.New(growth)
	}
	fmt.Println(growth)
	return err
}
