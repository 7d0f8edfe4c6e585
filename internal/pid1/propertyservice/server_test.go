package propertyservice

import (
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/testkit/proptest"
)

func TestBadRequests(t *testing.T) {
	r := newRig(t, nil)
	for _, c := range []struct {
		data   string
		code   wire.Code
		reason string
	}{
		{"\x01\x00", wire.ReadCommand, "hung up"},
		{"\x07\x00\x00\x00", wire.InvalidCommand, "0x7"},
		{"\x01\x00\x02\x00\x05\x00\x00\x00ab", wire.ReadData, "hung up"},
		{"\x01\x00\x02\x00\xff\xff\xff\xff", wire.ReadData, "4294967295 bytes"},
	} {
		conn := r.dial("shell", []byte(c.data))
		must(t, conn.CloseWrite())
		r.reply(conn, c.code, c.reason)
	}
}

// Each set is answered while the slow client is still being waited for.
func TestStalledClientDelaysNobody(t *testing.T) {
	r := newRig(t, nil)
	slow := r.dial("shell", nil)
	for _, b := range wire.AppendRequest(nil, "debug.slow", "1") {
		r.set("debug.x", "1", wire.Success, "")
		_, err := slow.Write([]byte{b})
		must(t, err)
	}
	r.reply(slow, wire.Success, "")
	r.want("debug.slow", "1")
}

// step does what the loop would for one new client.
func (r *rig) step() { r.accept(r.listeners[0]) }

func TestStalledClientTimesOutAndThenNoTimerRuns(t *testing.T) {
	r := stoppedRig(t, nil)
	conn := r.dial("shell", []byte{1})
	r.step()
	if wait := r.tend(); wait <= 0 || wait > 5001 {
		t.Fatalf("the loop would sleep for %d ms", wait)
	}
	r.expire(time.Now().Add(requestTimeout))
	r.reply(conn, wire.ReadCommand, "stalled")
	if wait := r.tend(); wait != -1 {
		t.Errorf("an idle loop would wake after %d ms", wait)
	}
}

func TestFloodPushesOutOnlyItself(t *testing.T) {
	big := wire.AppendRequest(nil, strings.Repeat("n", 0xffff), strings.Repeat("v", 0xffff))[:100_000]
	for name, data := range map[string][]byte{"descriptors": nil, "memory": big} {
		t.Run(name, func(t *testing.T) {
			r := stoppedRig(t, nil)
			request := wire.AppendRequest(nil, "debug.x", "1")
			patient := r.dial("shell", request[:6])
			r.step()
			var flood []net.Conn
			for range 2 * maxSlowClients {
				flood = append(flood, r.dial("app", data))
				r.step()
				for range len(data) / len(r.buf) {
					r.readMore(r.slow[len(r.slow)-1].fd)
				}
				if len(r.slow) > maxSlowClients || r.slowBytes() > maxSlowBytes {
					t.Fatalf("%d clients hold %d bytes", len(r.slow), r.slowBytes())
				}
			}
			r.reply(flood[0], wire.Unfinished(data, "").Code, "too many clients")
			_, err := patient.Write(request[6:])
			must(t, err)
			r.readMore(r.slow[0].fd)
			r.reply(patient, wire.Success, "")
			if r.expire(time.Now().Add(requestTimeout)); len(r.slow) != 0 || r.slowBytes() != 0 {
				t.Errorf("%d clients and %d bytes are left", len(r.slow), r.slowBytes())
			}
		})
	}
}

func TestRunningOutOfDescriptors(t *testing.T) {
	r := stoppedRig(t, nil)
	must(t, r.Set("debug.x", "0"))
	first, last, second := r.send("shell", "debug.x", "1"), r.send("app", "debug.x", "1"), r.send("shell", "debug.x", "2")
	var old unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &old))
	limit := func(n uint64) { must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: n, Max: old.Max})) }
	defer limit(old.Cur)

	// With none to be had, the spare ones serve.
	limit(uint64(max(r.spare[0], r.spare[1])) + 16)
	var taken *os.File
	for {
		f, err := os.Open(os.DevNull)
		if err != nil {
			break
		}
		defer f.Close()
		taken = f
	}
	r.step()
	r.reply(first, wire.Success, "")

	// A client that takes the last one leaves them for asking the policy.
	must(t, taken.Close())
	r.step()
	r.reply(last, wire.Success, "")

	// When not even those help, the loop sleeps instead of spinning.
	limit(0)
	r.step()
	r.step()
	if n, _ := unix.EpollWait(r.epoll, r.ready[:], 0); n > 0 || r.resume.IsZero() {
		t.Errorf("%d sockets would wake the loop at once", n)
	}
	r.logged.Want(t, 1, "cannot accept clients for now")
	limit(old.Cur)
	r.start()
	r.reply(second, wire.Success, "")
}

func TestFloodOfRefusalsCannotFillTheLog(t *testing.T) {
	var limit logLimit
	now, taken := time.Now(), 0
	for range 3 * logBurst {
		if ok, _ := limit.take("app", now); ok {
			taken++
		}
	}
	other, _ := limit.take("shell", now)
	later, dropped := limit.take("app", now.Add(logInterval))
	if taken != logBurst || !other || !later || dropped != 2*logBurst {
		t.Errorf("took %d; another source %v; later %v, with %d dropped", taken, other, later, dropped)
	}
	for i := range 10 * maxLogSources {
		limit.take(strings.Repeat("c", i+1), now)
	}
	if len(limit.sources) > maxLogSources+1 {
		t.Errorf("%d sources are remembered", len(limit.sources))
	}
}

// A console holds each write to the log while it is locked.
type console struct {
	sync.Mutex
	out io.Writer
}

func (c *console) Write(p []byte) (int, error) {
	c.Lock()
	defer c.Unlock()
	return c.out.Write(p)
}

func TestSlowConsoleDelaysOnlyThoseWhoAreRefused(t *testing.T) {
	logged := new(proptest.Log)
	slow := &console{out: logged}
	r := newRig(t, nil, func(config *Config, _ *system) { config.Log = klog.New("init", slow) })
	slow.Lock()
	var waiting []net.Conn
	for range maxAwaitingReport {
		waiting = append(waiting, r.send("app", "persist.sys.x", "1"))
		r.set("debug.x", "1", wire.Success, "")
	}
	r.reply(r.send("app", "persist.sys.x", "1"), wire.PermissionDenied, "")
	slow.Unlock()
	for _, conn := range waiting {
		r.reply(conn, wire.PermissionDenied, "")
	}
	r.set("persist.sys.y", "1", wire.PermissionDenied, "")
	logged.Want(t, maxAwaitingReport+1, "denied  { set } for property=persist.sys.x")
	logged.Want(t, 1, "denied  { set } for property=persist.sys.y")
}
