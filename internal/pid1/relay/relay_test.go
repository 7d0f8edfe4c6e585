package relay

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/relaypacket"
	"github.com/seinit/seinit/internal/linux/klog"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a relay, of which the test is the logd.
type rig struct {
	*Relay
	t    *testing.T
	logd *os.File
}

func newRig(t *testing.T) rig {
	r, err := New(klog.New("init", io.Discard))
	must(t, err)
	go func() { _ = r.Serve() }()
	logd := os.NewFile(uintptr(r.Reader), "logd")
	t.Cleanup(func() { _, _ = r.poller.Close(), logd.Close() })
	return rig{r, t, logd}
}

func (r rig) service(name string, pid int) (*Output, *os.File) {
	o, err := r.Open(name, 1000)
	must(r.t, err)
	must(r.t, o.Start(pid))
	return o, os.NewFile(uintptr(o.Writer), name)
}

func (r rig) next() (p relaypacket.Packet) {
	buf := make([]byte, relaypacket.MaxSize)
	must(r.t, r.logd.SetReadDeadline(time.Now().Add(time.Minute)))
	n, err := r.logd.Read(buf)
	if must(r.t, err); !p.Parse(buf[:n]) {
		r.t.Fatalf("not a packet: %q", buf[:n])
	}
	return p
}

func TestLinesArriveWhole(t *testing.T) {
	r := newRig(t)
	o, w := r.service("web", 7)
	fmt.Fprint(w, "one\ntw")
	if p := r.next(); string(p.Data) != "one\n" || p.Name != "web" || p.PID != 7 || p.UID != 1000 {
		t.Errorf("got %+v", p)
	}
	fmt.Fprint(w, "o\nlast words")
	o.Flush()
	if got := string(r.next().Data) + "|" + string(r.next().Data); got != "two\n|last words" {
		t.Errorf("got %q", got)
	}

	long, got := "x"+strings.Repeat("€", 20000), ""
	fmt.Fprint(w, long)
	must(t, w.Close())
	for len(got) < len(long) {
		if got += string(r.next().Data); !utf8.ValidString(got) {
			t.Fatalf("a character is cut at byte %d", len(got))
		}
	}
	o.Flush()
	if r.mu.Lock(); got != long || len(r.outputs) > 0 {
		t.Errorf("%d bytes of %d, and %d pipes left", len(got), len(long), len(r.outputs))
	}
	r.mu.Unlock()
}

// Nothing is read until all has been written, so a writer that had to wait would hang the test.
func TestAStalledReaderCostsOnlyTheFloodsLines(t *testing.T) {
	const rounds, floodLines = 200, 500
	r := newRig(t)
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM, 0)
	must(t, err)
	must(t, r.AddSyslog(pair[0]))
	_, flood := r.service("flood", 1)
	_, quiet := r.service("quiet", 2)
	for range rounds {
		fmt.Fprint(flood, strings.Repeat("a line of some thirty letters\n", floodLines))
		fmt.Fprintln(quiet, "line")
		must(t, unix.Send(pair[1], []byte("datagram"), 0))
	}
	fmt.Fprintln(flood, "the end")

	kept, lost, end := map[uint32]uint64{}, map[uint32]uint64{}, ""
	self := uint32(os.Getpid())
	for kept[1]+lost[1] < rounds*floodLines+1 || kept[2]+lost[2] < rounds || kept[self]+lost[self] < rounds {
		p := r.next()
		kept[p.PID], lost[p.PID] = kept[p.PID]+lines(p), lost[p.PID]+p.Lost
		if p.PID == 1 {
			end = string(p.Data)
		}
	}
	if lost[1] == 0 || kept[1]+lost[1] != rounds*floodLines+1 || lost[2]+lost[self] > 0 || !strings.HasSuffix(end, "the end\n") {
		t.Errorf("kept %v, lost %v", kept, lost)
	}
}

func TestTheBacklogIsBounded(t *testing.T) {
	var b backlog
	const senders = 2000
	for pid := range uint32(senders) {
		b.add(relaypacket.Packet{Syslog: true, PID: pid, Data: make([]byte, 8000)})
		if b.size > maxBacklog || len(b.queues) > maxQueues+1 {
			t.Fatalf("%d bytes in %d queues", b.size, len(b.queues))
		}
	}
	var total uint64
	b.drain(func(p relaypacket.Packet) bool { total += lines(p) + p.Lost; return true })
	if total != senders || b.size != 0 {
		t.Errorf("%d lines are accounted for, and %d bytes left", total, b.size)
	}
}
