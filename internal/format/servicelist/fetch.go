package servicelist

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// Fetch asks the running init for its list.
func Fetch() ([]Service, error) {
	const name = "/dev/socket/" + Socket
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	socket := os.NewFile(uintptr(fd), name)
	defer func() { _ = socket.Close() }()
	if err := unix.Connect(fd, &unix.SockaddrUnix{Name: name}); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	data, err := io.ReadAll(socket)
	if err != nil {
		return nil, err
	}
	return Unmarshal(data)
}
