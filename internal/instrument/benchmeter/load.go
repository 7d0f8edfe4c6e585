package benchmeter

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strconv"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/pkg/property"
)

const (
	warmUp  = 300 * time.Millisecond
	setTime = time.Second
	// stalledSets are made while another client holds a connection and says nothing.
	stalledSets = 20
	// processors is enough for eight clients and a server, as each keeps its own while it waits: see call.
	processors = 8 + 2
)

// Services is how many services the rc file must have in the class that
// StartProperty=1 starts. Each writes a byte to the file that ReadyProperty
// names, and then reads from the one that HoldProperty names, for ever.
const Services = 100

// The properties by which the probe and the rc file meet.
const (
	StartProperty = "debug.bench.start"
	ReadyProperty = "debug.bench.ready"
	HoldProperty  = "debug.bench.hold"
)

// measureSets times one client and eight. verify checks the last value that each has set.
func measureSets(r results, verify func(name, value string) error) error {
	if _, err := setRate(8, warmUp, verify); err != nil {
		return err
	}
	for _, test := range []struct {
		Measure
		clients int
	}{{SetsByOne, 1}, {SetsByEight, 8}} {
		rate, err := setRate(test.clients, setTime, verify)
		if err != nil {
			return err
		}
		r.put(test.Measure, rate)
	}
	return nil
}

func readBack(name, want string) error {
	var reader property.Client
	if value, err := reader.Get(name); value != want {
		return errors.Join(fmt.Errorf("%s is %q after it was set to %s", name, value, want), err)
	}
	return nil
}

func measureProperties(r results) error {
	stopSysmon()
	if err := measureSets(r, readBack); err != nil {
		return err
	}
	slowest, err := setDuringStall()
	if err != nil {
		return err
	}
	r.putTime(StalledSet, slowest)
	var reader property.Client
	all, err := reader.List()
	r.put(Properties, float64(len(all)))
	return err
}

// setRate has some clients set properties for a while.
func setRate(clients int, length time.Duration, verify func(name, value string) error) (perSecond float64, err error) {
	name := func(client int) string { return "debug.bench.client" + strconv.Itoa(client) }
	counts, errs := make([]int, clients), make([]error, clients)
	var wg sync.WaitGroup
	start := time.Now()
	for c := range clients {
		wg.Go(func() {
			for errs[c] == nil && (counts[c] == 0 || time.Since(start) < length) {
				counts[c]++
				errs[c] = set(name(c), strconv.Itoa(counts[c]))
			}
		})
	}
	wg.Wait()
	took := time.Since(start)
	for c, count := range counts {
		if errs[c] == nil {
			errs[c] = verify(name(c), strconv.Itoa(count))
		}
		perSecond += float64(count) / took.Seconds()
	}
	return perSecond, errors.Join(errs...)
}

func setDuringStall() (slowest time.Duration, err error) {
	staller, err := connect()
	if err != nil {
		return 0, err
	}
	defer hangUp(staller)
	for i := range stalledSets {
		start := time.Now()
		if err := set("debug.bench.stalled", strconv.Itoa(i)); err != nil {
			return 0, err
		}
		slowest = max(slowest, time.Since(start))
	}
	return slowest, nil
}

// stopSysmon all but stops that thread of Go's runtime, which would take a processor from the init under
// test. Each goroutine then needs a P of its own.
func stopSysmon() {
	_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(time.Second), 0) // without it, only slower
	runtime.GOMAXPROCS(processors)
	footprint.WithSlack(footprint.DefaultSlack, func() { footprint.StartThreads(processors) })
}

// call goes straight to the kernel, as bionic does. Go's scheduler would otherwise poll on another
// processor, and take that from the init under test.
func call(trap uintptr, fd int, data []byte) (int, error) {
	for {
		n, _, errno := unix.RawSyscall(trap, uintptr(fd), uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)))
		if errno == 0 {
			return int(n), nil
		} else if errno != unix.EINTR {
			return 0, errno
		}
	}
}

func hangUp(fd int) { unix.RawSyscallNoError(unix.SYS_CLOSE, uintptr(fd), 0, 0) }

// address is a struct sockaddr_un.
var address = append(binary.NativeEndian.AppendUint16(nil, unix.AF_UNIX), wire.Socket+"\x00"...)

func connect() (fd int, err error) {
	if fd, err = unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0); err != nil {
		return -1, err
	}
	if _, err := call(unix.SYS_CONNECT, fd, address); err != nil {
		hangUp(fd)
		return -1, fmt.Errorf("connect to %s: %w", wire.Socket, err)
	}
	return fd, nil
}

// set makes the calls that bionic makes, and no others.
func set(name, value string) error {
	fd, err := connect()
	if err != nil {
		return err
	}
	defer hangUp(fd)
	var buf [128]byte
	if _, err := call(unix.SYS_WRITE, fd, wire.AppendRequest(buf[:0], name, value)); err != nil {
		return fmt.Errorf("set %s: %w", name, err)
	}
	if n, err := call(unix.SYS_READ, fd, buf[:4]); n != 4 {
		return errors.Join(fmt.Errorf("set %s: no answer", name), err)
	}
	if refusal := wire.ParseReply(buf[:4]); refusal != nil {
		return fmt.Errorf("set %s: %w", name, refusal)
	}
	return nil
}

// measureServices stops the clock when every program is running, since an init
// may go on to the next service as soon as it has forked.
func measureServices(r results) error {
	ready, readyEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer readyEnd.Close()
	holdEnd, hold, err := os.Pipe()
	if err != nil {
		return err
	}
	defer hold.Close()
	defer holdEnd.Close()
	path := func(f *os.File) string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), f.Fd()) }
	if err := errors.Join(set(ReadyProperty, path(readyEnd)), set(HoldProperty, path(holdEnd))); err != nil {
		return err
	}
	start := time.Now()
	if err := errors.Join(ready.SetReadDeadline(start.Add(2*time.Minute)), set(StartProperty, "1")); err != nil {
		return err
	}
	if n, err := io.ReadFull(ready, make([]byte, Services)); err != nil {
		return fmt.Errorf("only %d of %d services started: %w", n, Services, err)
	}
	r.putTime(StartServices, time.Since(start))
	time.Sleep(settleTime)
	return measureMemory(r, Measure.Worked)
}
