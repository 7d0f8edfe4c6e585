package adbd

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/property"
)

const (
	usbName = "usb"
	// controllerProperty has an rc file make the gadget, which is what a host sees
	// of the device, mount its endpoints on functionFolder, and set gadgetProperty.
	controllerProperty = "service.adb.usb.controller"
	functionFolder     = "/dev/usb-ffs/adb/"
	gadgetProperty     = "sys.usb.configfs"
	// plugProperty has an rc file attach the gadget to the controller, or detach it.
	plugProperty = "service.adb.usb.plugged"

	// transferSize is a multiple of every size of USB packet, and small enough
	// for the kernel to find in one piece.
	transferSize = 16 << 10
	// usbStall is short: a host's adb reads all the time, unless it has ended.
	usbStall = 10 * time.Second
)

// serveUSB serves whichever host is on the port, and returns only if it cannot.
func (s *server) serveUSB(props *property.Client) error {
	// A controller's driver may load at any time.
	controller := s.findController()
	for pause := 100 * time.Millisecond; controller == ""; pause = min(2*pause, 5*time.Second) {
		time.Sleep(pause)
		controller = s.findController()
	}
	runtime.GOMAXPROCS(runtime.NumCPU()) // the endpoints block, and would hold up a single processor
	// A board that makes its gadget as Android's do has set this long ago.
	if s.property(gadgetProperty) != "1" {
		if err := props.Set(controllerProperty, controller); err != nil {
			return err
		}
	}
	if err := props.Wait(context.Background(), gadgetProperty, "1"); err != nil {
		return err
	}
	port, err := openUSB()
	if err != nil {
		return err
	}
	s.log.Printf("serving USB through %s", controller)
	for {
		if err := props.Set(plugProperty, "1"); err != nil {
			return err
		}
		for unplugged := true; unplugged; {
			l := &usbLink{port: port, closed: make(chan struct{})}
			s.admit(l, usbName, usbStall).serve()
			unplugged = l.unplugged
		}
		// Only leaving the bus tells the host that it was dropped, and ends a stuck write.
		if err := props.Set(plugProperty, "0"); err != nil {
			return err
		}
		port.drain()
	}
}

// findController returns the one that the board names, or else the first, once it is there.
func (s *server) findController() string {
	wanted := cmp.Or(s.property("sys.usb.controller"), s.property("ro.boot.usbcontroller"))
	present, _ := os.ReadDir("/sys/class/udc") // it comes with the first driver
	for _, entry := range present {
		if wanted == "" || entry.Name() == wanted {
			return entry.Name()
		}
	}
	return ""
}

// A usbPort is the endpoints of the adb function.
type usbPort struct {
	toHost  int
	writeMu sync.Mutex
	// received has each transfer from the host, and nil when the host has gone.
	received chan []byte
}

func openUSB() (*usbPort, error) {
	open := func(name string, flags int) (int, error) {
		fd, err := unix.Open(functionFolder+name, flags|unix.O_CLOEXEC, 0)
		if err != nil {
			return 0, &os.PathError{Op: "open", Path: functionFolder + name, Err: err}
		}
		return fd, nil
	}
	events, err := open("ep0", unix.O_RDWR)
	if err != nil {
		return nil, err
	}
	for _, part := range [][]byte{usbDescriptors(), usbStrings()} {
		if _, err := unix.Write(events, part); err != nil {
			return nil, fmt.Errorf("describing the function to the kernel: %w", err)
		}
	}
	fromHost, err := open("ep1", unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	// Without O_NONBLOCK a write would wait for the next host, and be sent to it.
	toHost, err := open("ep2", unix.O_WRONLY|unix.O_NONBLOCK)
	if err != nil {
		return nil, err
	}
	port := &usbPort{toHost: toHost, received: make(chan []byte, 4)}
	go refuseRequests(events)
	go port.receive(fromHost)
	return port, nil
}

// undisturbed keeps signals from this goroutine, until the result is called.
// One that interrupted a transfer would lose a part of it.
func undisturbed() (done func()) {
	runtime.LockOSThread()
	var all, old unix.Sigset_t
	for i := range all.Val {
		all.Val[i]--
	}
	_ = unix.PthreadSigmask(unix.SIG_BLOCK, &all, &old) // it fails only for bad arguments
	return func() {
		_ = unix.PthreadSigmask(unix.SIG_SETMASK, &old, nil)
		runtime.UnlockOSThread()
	}
}

// receive reads for ever. The kernel makes a read wait while there is no host.
func (p *usbPort) receive(fd int) {
	// More than the channel and its reader can hold, so none is in use when its turn comes.
	buffers := make([][transferSize]byte, cap(p.received)+2)
	for i := 0; ; {
		done := undisturbed()
		n, err := unix.Read(fd, buffers[i][:])
		done()
		switch {
		case err != nil:
			p.received <- nil
			time.Sleep(10 * time.Millisecond) // in case the error lasts
		case n > 0:
			p.received <- buffers[i][:n]
			i = (i + 1) % len(buffers)
		}
	}
}

// drain discards what a dropped host has sent, until the port has left the bus.
func (p *usbPort) drain() {
	for deadline := time.After(2 * time.Second); ; {
		select {
		case data := <-p.received:
			if data == nil {
				return
			}
		case <-deadline:
			return
		}
	}
}

// refuseRequests reads the kernel's events. The function knows no control
// request, and refuses one by answering it in the wrong direction.
func refuseRequests(fd int) {
	const setup, toHost = 4, 0x80
	var event struct {
		RequestType uint8
		_           [7]byte
		Type        uint8
		_           [3]byte
	}
	buf := make([]byte, binary.Size(event))
	for {
		if _, err := unix.Read(fd, buf); errors.Is(err, unix.EINTR) || errors.Is(err, unix.EIDRM) {
			continue
		} else if err != nil {
			return
		}
		_, _ = binary.Decode(buf, binary.LittleEndian, &event) // it is long enough
		if event.Type == setup && event.RequestType&toHost != 0 {
			_, _ = unix.Read(fd, nil)
		} else if event.Type == setup {
			_, _ = unix.Write(fd, nil)
		}
	}
}

// A usbLink is the port for as long as one host is on it.
type usbLink struct {
	port      *usbPort
	closed    chan struct{}
	unread    []byte
	unplugged bool
}

func (l *usbLink) Read(p []byte) (int, error) {
	if len(l.unread) == 0 {
		select {
		case l.unread = <-l.port.received:
			l.unplugged = l.unread == nil
		case <-l.closed:
			return 0, io.EOF
		}
		if l.unplugged {
			return 0, io.EOF
		}
	}
	n := copy(p, l.unread)
	l.unread = l.unread[n:]
	return n, nil
}

// writePacket sends the header as a transfer of its own, as the host expects.
func (l *usbLink) writePacket(header, payload []byte) error {
	l.port.writeMu.Lock()
	defer l.port.writeMu.Unlock()
	defer undisturbed()()
	for _, part := range [][]byte{header, payload} {
		for transfer := range slices.Chunk(part, transferSize) {
			select {
			case <-l.closed:
				return io.ErrClosedPipe
			default:
			}
			if _, err := unix.Write(l.port.toHost, transfer); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *usbLink) Close() error {
	close(l.closed)
	return nil
}
