// Command dnsproxyd looks up host names for Android's programs. init starts it; see docs/network.md.
package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"

	"github.com/seinit/seinit/internal/daemon/dnsproxyd"
)

func main() {
	fmt.Fprintln(os.Stderr, "dnsproxyd:", run())
	os.Exit(1)
}

func run() error {
	fd, err := strconv.Atoi(os.Getenv("ANDROID_SOCKET_dnsproxyd"))
	if err != nil {
		return errors.New("it needs its socket from init: run `start dnsproxyd`")
	}
	l, err := net.FileListener(os.NewFile(uintptr(fd), "dnsproxyd"))
	if err != nil {
		return err
	}
	return dnsproxyd.Serve(l, net.DefaultResolver)
}
