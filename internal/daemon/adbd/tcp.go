package adbd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/adb"
)

// listen leaves out Multipath TCP, as Linux 6.1 gives the connections of such a
// listener the kernel's label in place of ours.
func listen(network, address string) (net.Listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	return config.Listen(context.Background(), network, address)
}

// acceptAll returns when the listener is closed.
func acceptAll(l net.Listener, serve func(net.Conn)) {
	for {
		c, err := l.Accept()
		if err == nil {
			serve(c)
		} else if errors.Is(err, net.ErrClosed) {
			return
		} else {
			time.Sleep(100 * time.Millisecond) // out of descriptors or memory
		}
	}
}

// A tcpListener listens where the properties say.
type tcpListener struct {
	*server
	debug  bool
	port   int
	socket net.Listener
}

// follow moves to the port that is asked for now. Hosts that are connected stay so.
func (t *tcpListener) follow() {
	port, err := adb.TCPPort(t.property, t.debug)
	if port != t.port && t.socket != nil {
		_ = t.socket.Close() // it is gone either way
		t.socket = nil
		t.log.Printf("no longer listening on TCP port %d", t.port)
	}
	if t.port = port; port != 0 && t.socket == nil {
		if t.socket, err = listen("tcp", ":"+strconv.Itoa(port)); err == nil {
			t.log.Printf("listening on TCP port %d", port)
			go acceptAll(t.socket, t.greet)
		}
	}
	if err != nil {
		t.log.Printf("no TCP: %v", err)
	}
}

// greet starts to serve a new TCP connection.
func (s *server) greet(socket net.Conn) {
	c := s.admit(tcpLink{socket, bufio.NewReader(socket)}, socket.RemoteAddr().String(), s.stall)
	deadline := time.AfterFunc(s.login, func() {
		if !c.trusted.Load() {
			c.drop(fmt.Errorf("it had not authenticated after %v", s.login))
		}
	})
	go func() {
		defer deadline.Stop()
		c.serve()
	}()
}

type tcpLink struct {
	socket net.Conn
	*bufio.Reader
}

// Read fills a large p, and has the kernel wake us for much of it at a time, not for each segment.
func (l tcpLink) Read(p []byte) (n int, err error) {
	const least, most = 16 << 10, 256 << 10
	socket, ok := l.socket.(syscall.Conn)
	if !ok || len(p) < least || l.Buffered() > 0 {
		return l.Reader.Read(p)
	}
	wakeAt := func(size int) {
		// If this fails the reads are only smaller.
		_ = control(socket, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVLOWAT, size) })
	}
	defer wakeAt(1)
	for got := 0; n < len(p) && err == nil; n += got {
		wakeAt(min(len(p)-n, most))
		got, err = l.socket.Read(p[n:])
	}
	return n, err
}

func (l tcpLink) writePacket(header, payload []byte) error {
	buffers := net.Buffers{header}
	if len(payload) > 0 {
		buffers = append(buffers, payload)
	}
	_, err := buffers.WriteTo(l.socket)
	return err
}

func (l tcpLink) Close() error { return l.socket.Close() }
