package adb

import (
	"fmt"
	"strconv"
)

// PortProperty chooses the TCP port until the next boot. `adb tcpip` and `adb usb` set it.
const PortProperty = "service.adb.tcp.port"

// PersistentPortProperty chooses the TCP port for good.
const PersistentPortProperty = "persist.adb.tcp.port"

// PortArgument, on the kernel's command line, asks for Port.
const PortArgument = "androidboot.adb_tcp_port=5555"

// TCPPort returns the port on which adbd listens, or 0 for none. get gives a
// property's value. The link is not encrypted, so only a debug image listens unasked.
func TCPPort(get func(name string) string, debug bool) (int, error) {
	for _, name := range []string{PortProperty, PersistentPortProperty, "ro.boot.adb_tcp_port"} {
		if text := get(name); text != "" {
			port, err := strconv.Atoi(text)
			if err != nil || port > 65535 {
				return 0, fmt.Errorf("%s is %q, which is neither a port nor 0", name, text)
			}
			return max(port, 0), nil
		}
	}
	if debug {
		return Port, nil
	}
	return 0, nil
}
