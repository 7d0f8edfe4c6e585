package logd

import (
	"bytes"
	"errors"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/format/relaypacket"
	"github.com/seinit/seinit/internal/linux/sender"
)

// An input is a descriptor from which entries come.
type input struct {
	file *os.File
	mu   sync.Mutex
	take func() error // one read, which does not wait
}

func newInput(fd int, take func() error) (*input, error) {
	err := unix.SetNonblock(fd, true)
	return &input{file: os.NewFile(uintptr(fd), "input"), take: take}, err
}

// drain takes what is waiting, and reports whether that was all. It gives up in
// time, since a flood has no end.
func (in *input) drain() (empty bool) {
	const maxReads, maxTime = 4096, time.Second
	in.mu.Lock()
	defer in.mu.Unlock()
	start := time.Now()
	for n := 1; n <= maxReads && (n%16 != 0 || time.Since(start) < maxTime); n++ {
		// EPIPE is how the kernel's log says that it has overwritten records.
		if err := in.take(); err != nil && !errors.Is(err, unix.EPIPE) && !errors.Is(err, unix.EINTR) {
			return true
		}
	}
	return false
}

// serve drains the input whenever it has something.
func (in *input) serve() error {
	raw, err := in.file.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Read(func(uintptr) (done bool) {
		for !in.drain() {
		}
		return false
	})
}

// liblogInput reads Android's datagrams.
func liblogInput(fd int, s *store) (*input, error) {
	from, err := sender.New(fd)
	if err != nil {
		return nil, err
	}
	buf := make([]byte, logwire.MaxPacket)
	return newInput(fd, func() error {
		data, err := from.Receive(buf)
		e, ok := logwire.ParseWrite(data)
		// Android keeps the security buffer for its framework.
		if !ok || e.Buffer == logwire.Kernel || e.Buffer == logwire.Security {
			return err
		}
		e.PID, e.UID = from.PID, from.UID
		if who := sourceOf(fromSocket, from.UID, from.Context); e.Dropped() > 0 {
			s.addLoss(who, e, uint64(e.Dropped()))
		} else {
			s.add(who, &e)
		}
		return nil
	})
}

// relayInput reads what init passes on.
func relayInput(fd int, s *store) (*input, error) {
	var p relaypacket.Packet
	buf := make([]byte, relaypacket.MaxSize)
	return newInput(fd, func() error {
		n, err := unix.Read(fd, buf)
		if n == 0 {
			return unix.ENOTCONN
		}
		if err == nil && p.Parse(buf[:n]) {
			addPacket(s, &p)
		}
		return err
	})
}

func addPacket(s *store, p *relaypacket.Packet) {
	var tag [logwire.MaxTag]byte
	e := logwire.Entry{Buffer: logwire.Main, Priority: logwire.Info, Tag: tag[:copy(tag[:], p.Name)]}
	who := sourceOf(fromOutput, 0, p.Name)
	if p.Syslog {
		e, who = logwire.ParseSyslog(p.Data), sourceOf(fromSocket, p.UID, p.Name)
	}
	e.Time, e.PID, e.TID, e.UID = p.Time, p.PID, p.PID, p.UID
	if p.Lost > 0 {
		s.addLoss(who, e, p.Lost)
	}
	if p.Syslog {
		if len(p.Data) > 0 {
			s.add(who, &e)
		}
		return
	}
	for text := range bytes.Lines(p.Data) {
		text = bytes.TrimSuffix(text, []byte{'\n'})
		for first := true; first || len(text) > 0; first = false {
			n := relaypacket.Fit(text)
			e.Message, text = text[:n], text[n:]
			s.add(who, &e)
		}
	}
}

// kernelInput reads /dev/kmsg.
func kernelInput(fd int, s *store) (*input, error) {
	buf := make([]byte, 8<<10) // the longest that the kernel makes
	var up unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &up) // every kernel has that clock
	boot := time.Now().Add(-time.Duration(up.Nano()))
	return newInput(fd, func() error {
		n, err := unix.Read(fd, buf)
		if err != nil {
			return err
		}
		if r, ok := logwire.ParseKernel(buf[:n]); ok {
			now := time.Now() // Sub goes by that clock too, so setting the date changes only the first term
			r.Time = max(0, r.Time+now.UnixNano()-int64(now.Sub(boot)))
			s.addKernel(&r)
		}
		return nil
	})
}
