// Package resume gives a virtual machine that was saved and resumed the right
// time, and random bytes of its own. Both take capabilities, so the test agent
// asks init. Init listens only if the kernel's command line says so, and only once.
package resume

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/clock"
)

// Param, after "androidboot." and with the value 1, has init listen.
const Param = "resumable"

// The kernel draws BootIDFile when it is first read. So that each resumed machine draws its
// own, init gives a boot that may be saved another name in BootProperty, which our daemons use.
const BootIDFile, BootProperty = "/proc/sys/kernel/random/boot_id", "ro.boot_name"

// NewBootName returns a value for BootProperty. It does not wait for entropy.
func NewBootName() string {
	var name [16]byte
	_, _ = unix.Getrandom(name[:], unix.GRND_INSECURE) // before Linux 5.6 the time must do
	return fmt.Sprintf("%x%x", name, time.Now().UnixNano())
}

// BootName returns a word that tells this boot from the machine's others.
func BootName(getProperty func(name string) (string, error)) (string, error) {
	if name, _ := getProperty(BootProperty); name != "" {
		return name, nil
	}
	id, err := os.ReadFile(BootIDFile)
	return string(bytes.TrimSpace(id)), err
}

// An abstract socket leaves no file by which the machine would differ from a device.
const socket = "@seinit-resume"

// A Request comes from the host. Its times are in nanoseconds since 1970.
type Request struct {
	Saved, Now int64
	Seed       [32]byte
}

// Marshal encodes the request.
func (r Request) Marshal() []byte {
	data, _ := binary.Append(nil, binary.BigEndian, r) // it fails only for a type of no fixed size
	return data
}

// step returns how far to move a clock that shows guest, so that it shows what a
// fresh boot's would. A board with no hardware clock starts each boot at the same
// old date, and is left there. Nor does a boot turn back a clock that is ahead.
func (r Request) step(guest time.Time) time.Duration {
	if time.Unix(0, r.Saved).Sub(guest) > time.Hour {
		return 0
	}
	return max(time.Unix(0, r.Now).Sub(guest), 0)
}

func (r Request) apply() error {
	if err := clock.Step(r.step(time.Now())); err != nil {
		return err
	}
	random, err := unix.Open("/dev/urandom", unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("open /dev/urandom", err)
	}
	defer unix.Close(random)
	if _, err := unix.Write(random, r.Seed[:]); err != nil {
		return os.NewSyscallError("write /dev/urandom", err)
	}
	// By itself the kernel may go on with its old key for a minute. ENODATA says that it has none yet.
	if err := unix.IoctlSetInt(random, unix.RNDRESEEDCRNG, 0); !errors.Is(err, unix.ENODATA) {
		return os.NewSyscallError("RNDRESEEDCRNG", err)
	}
	return nil
}

// Serve is init's side. It returns after one request, whose errors go to the client.
func Serve() error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	listener := os.NewFile(uintptr(fd), socket)
	defer listener.Close()
	raw, err := listener.SyscallConn()
	if err := errors.Join(err, unix.Bind(fd, &unix.SockaddrUnix{Name: socket}), unix.Listen(fd, 1)); err != nil {
		return err
	}
	var conn int
	waitErr := raw.Read(func(uintptr) bool {
		conn, _, err = unix.Accept4(fd, unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK)
		return !errors.Is(err, unix.EAGAIN)
	})
	if err := errors.Join(err, waitErr); err != nil {
		return err
	}
	client := os.NewFile(uintptr(conn), socket)
	defer client.Close()
	var r Request
	if err = binary.Read(client, binary.BigEndian, &r); err == nil {
		err = r.apply()
	}
	if err != nil {
		_, err = client.WriteString(err.Error())
		return err
	}
	_, err = client.WriteString(done)
	return err
}

const done = "done"

// Ask hands init a result of Marshal, and waits until it has been carried out.
func Ask(request []byte) error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	conn := os.NewFile(uintptr(fd), socket)
	defer conn.Close()
	if err := unix.Connect(fd, &unix.SockaddrUnix{Name: socket}); err != nil {
		return fmt.Errorf("init does not listen: %w", err)
	}
	if _, err := conn.Write(request); err != nil {
		return err
	}
	answer, err := io.ReadAll(conn)
	if err == nil && !bytes.Equal(answer, []byte(done)) {
		err = fmt.Errorf("init answered %q", answer)
	}
	return err
}
