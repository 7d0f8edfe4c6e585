package logd

import (
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/logclient"
	"github.com/seinit/seinit/internal/testkit/proptest"
)

// A rig is a daemon with its sockets in a folder.
type rig struct {
	t       *testing.T
	sockets string
	writer  logclient.Writer
	stop    func()
}

func startRig(t *testing.T, dir, bootID string) *rig {
	r := &rig{t: t, sockets: proptest.Tree(t, nil).Path("/")}
	r.writer.Dir = r.sockets
	bind := func(name string, kind int) int {
		fd, err := unix.Socket(unix.AF_UNIX, kind|unix.SOCK_CLOEXEC, 0)
		must(t, err)
		must(t, unix.Bind(fd, &unix.SockaddrUnix{Name: filepath.Join(r.sockets, name)}))
		must(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PASSCRED, 1))
		if kind != unix.SOCK_DGRAM {
			must(t, unix.Listen(fd, 128))
		}
		return fd
	}
	c := config{
		Log: klog.New("logd", io.Discard), Size: testSize, Dir: dir, DirReady: true, BootID: bootID, Worked: func() {}, Relay: -1, Kmsg: -1,
		Write: bind(logwire.WriteSocket, unix.SOCK_DGRAM), Read: bind(logwire.ReadSocket, unix.SOCK_SEQPACKET), Control: bind(logwire.ControlSocket, unix.SOCK_STREAM),
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- run(ctx, c) }()
	r.stop = sync.OnceFunc(func() { cancel(); must(t, <-done) })
	t.Cleanup(r.stop)
	return r
}

func (r *rig) say(b logwire.Buffer, time int64, text string) {
	must(r.t, r.writer.Write(logwire.Entry{Buffer: b, Time: time, Tag: []byte("tag"), Message: []byte(text)}))
}

func (r *rig) want(request logwire.Request, want string) {
	r.t.Helper()
	if request.Buffers == 0 {
		request.Buffers = logwire.AllBuffers
	}
	var got []string
	err := logclient.Read(r.sockets, request, time.Minute, func(e *logwire.Entry) bool { got = append(got, string(e.Message)); return true })
	if err != nil {
		got = append(got, err.Error())
	}
	if strings.Join(got, " ") != want {
		r.t.Errorf("%s: got %q, want %q", request, got, want)
	}
}

func TestReadersGetWhatTheyAskFor(t *testing.T) {
	dir := t.TempDir()
	r := startRig(t, dir, "first")
	r.say(logwire.Main, 1, "a")
	r.say(logwire.Radio, 2, "b")
	r.say(logwire.Kernel, 2, "forged")
	r.say(logwire.Main, 3, "c")
	r.want(logwire.Request{PID: uint32(os.Getpid())}, "a b c")
	r.want(logwire.Request{PID: uint32(os.Getpid()) + 1}, "")
	r.want(logwire.Request{Tail: 2, Buffers: logwire.DefaultBuffers}, "a c")
	r.want(logwire.Request{Tail: 1}, "c")
	r.want(logwire.Request{Since: 2}, "b c")
	r.want(logwire.Request{LastBoot: true}, "no earlier boot has left a log")
	if answer, err := logclient.Control(r.sockets, "clear", logwire.Main, time.Minute); answer != "success" {
		t.Errorf("clear: %q, %v", answer, err)
	}
	r.stop()

	r = startRig(t, dir, "first")
	r.say(logwire.Main, 4, "d")
	r.want(logwire.Request{}, "b d")
	r.stop()

	r = startRig(t, dir, "second")
	r.want(logwire.Request{}, "")
	r.want(logwire.Request{LastBoot: true}, "b d")
}

func TestReadersThatStallHoldUpNobody(t *testing.T) {
	r := startRig(t, t.TempDir(), "boot")
	var stalled []net.Conn
	follow := func(request string) {
		conn, err := net.Dial("unixpacket", filepath.Join(r.sockets, logwire.ReadSocket))
		must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = io.WriteString(conn, request)
		must(t, err)
		stalled = append(stalled, conn)
	}
	follow("stream")
	for range 500 {
		r.say(logwire.Main, 1, strings.Repeat("x", 2000))
	}
	r.want(logwire.Request{Since: 2}, "") // and so its socket is empty
	r.say(logwire.Main, 1, "last")
	r.want(logwire.Request{Tail: 1}, "last")

	// Past the limit a client is told so, until others leave.
	answer := func() error {
		return logclient.Read(r.sockets, logwire.Request{}, time.Minute, func(*logwire.Entry) bool { return true })
	}
	for len(stalled) < 2*maxClients && answer() == nil {
		follow("stream lids=1")
	}
	if err := answer(); err == nil || !strings.Contains(err.Error(), "at most 32 clients") {
		t.Fatalf("with %d clients: %v", len(stalled), err)
	}
	for _, conn := range stalled {
		must(t, conn.Close())
	}
	for deadline := time.Now().Add(time.Minute); answer() != nil; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("clients that have left still count")
		}
	}
}
