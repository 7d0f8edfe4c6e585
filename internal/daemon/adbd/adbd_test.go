package adbd

import (
	"bufio"
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"io"
	"log"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/format/adb"
)

var ownerKey = sync.OnceValue(func() *rsa.PrivateKey {
	key, _ := rsa.GenerateKey(rand.Reader, adb.KeyBits)
	return key
})

type fakeProperties struct{ values sync.Map }

func (p *fakeProperties) Set(name, value string) error { p.values.Store(name, value); return nil }

func (p *fakeProperties) Get(name string) (string, error) {
	value, _ := p.values.LoadOrStore(name, "")
	return value.(string), nil
}

func newServer(t testing.TB) *server {
	s := &server{
		limits: limits{login: time.Minute, stall: time.Minute, guests: 4, streams: 8},
		log:    log.New(io.Discard, "", 0), props: &fakeProperties{}, keysFile: filepath.Join(t.TempDir(), "keys"),
		shell: "/bin/sh", self: "/absent", services: services, exit: func() {},
	}
	if err := os.WriteFile(s.keysFile, []byte(adb.Key{PublicKey: ownerKey().PublicKey}.String()), 0o644); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.dropAll)
	return s
}

// A host speaks the protocol by hand, over a pipe that holds nothing.
type host struct {
	t testing.TB
	net.Conn
}

func connect(t testing.TB, s *server) host {
	ours, theirs := net.Pipe()
	s.greet(theirs)
	_ = ours.SetDeadline(time.Now().Add(30 * time.Second))
	return host{t, ours}
}

func packet(command adb.Command, arg0, arg1 uint32, payload string) []byte {
	return append(adb.Header{Command: command, Arg0: arg0, Arg1: arg1, Length: uint32(len(payload))}.Append(nil), payload...)
}

func (h host) send(command adb.Command, arg0, arg1 uint32, payload string) {
	_, _ = h.Write(packet(command, arg0, arg1, payload)) // what comes back shows a failure
}

func (h host) expect(want adb.Command) (adb.Header, string) {
	h.t.Helper()
	var wire [adb.HeaderSize]byte
	_, err := io.ReadFull(h, wire[:])
	header, _ := adb.ParseHeader(&wire, adb.MaxPayload)
	payload := make([]byte, header.Length)
	if len(payload) > 0 {
		_, err = io.ReadFull(h, payload)
	}
	if err != nil || header.Command != want {
		h.t.Fatalf("got %v %.50q, %v; want %v", header.Command, payload, err, want)
	}
	return header, string(payload)
}

func (h host) expectDropped() {
	h.t.Helper()
	if n, err := h.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		h.t.Fatalf("not dropped: read %d bytes, %v", n, err)
	}
}

func (h host) token(version, maxPayload uint32) string {
	h.send(adb.Connect, version, maxPayload, "host::")
	_, token := h.expect(adb.Auth)
	return token
}

func sign(token string) string {
	signature, _ := rsa.SignPKCS1v15(nil, ownerKey(), crypto.SHA1, []byte(token))
	return string(signature)
}

func (h host) login() host {
	h.send(adb.Auth, adb.AuthSignature, 0, sign(h.token(adb.Version, adb.MaxPayload)))
	h.expect(adb.Connect)
	return h
}

func (h host) open(id uint32, service string) (theirs uint32) {
	h.t.Helper()
	h.send(adb.Open, id, 0, service+"\x00")
	header, _ := h.expect(adb.Okay)
	return header.Arg0
}

// ask returns the first thing that a service says, and sees it close.
func (h host) ask(service string) string {
	h.t.Helper()
	h.open(99, service)
	_, answer := h.expect(adb.Write)
	h.expect(adb.Close)
	return answer
}

func (h host) works() {
	h.t.Helper()
	if got := h.ask("exec:echo fine"); got != "fine\n" {
		h.t.Fatalf("got %q", got)
	}
}

func TestFaultyHostsAreDroppedAlone(t *testing.T) {
	s := newServer(t)
	s.login, s.stall = 500*time.Millisecond, 500*time.Millisecond
	owner := connect(t, s).login()
	for name, misbehave := range map[string]func(host){
		"says nothing":       func(host) {},
		"speaks HTTP":        func(h host) { _, _ = io.WriteString(h, "GET / HTTP/1.1\r\nHost: device\r\n\r\n") },
		"opens at once":      func(h host) { h.send(adb.Open, 1, 0, "exec:true") },
		"opens unproved":     func(h host) { h.token(adb.Version, adb.MaxPayload); h.send(adb.Open, 1, 0, "exec:true") },
		"signs unasked":      func(h host) { h.send(adb.Auth, adb.AuthSignature, 0, sign(string(make([]byte, adb.TokenSize)))) },
		"greets at length":   func(h host) { h.send(adb.Connect, adb.Version, adb.MaxPayload, strings.Repeat("x", adb.MinPayload+1)) },
		"takes tiny packets": func(h host) { h.send(adb.Connect, adb.Version, 0, "") },
		"offers its own key": func(h host) {
			h.token(adb.Version, adb.MaxPayload)
			h.send(adb.Auth, adb.AuthPublicKey, 0, adb.Key{PublicKey: ownerKey().PublicKey}.String())
			h.send(adb.Open, 1, 0, "exec:true")
		},
		"signs an old token": func(h host) {
			old := h.token(adb.Version, adb.MaxPayload)
			h.token(adb.Version, adb.MaxPayload)
			h.send(adb.Auth, adb.AuthSignature, 0, sign(old))
			h.expect(adb.Auth)
		},
		"greets again, then opens": func(h host) { h.login().token(adb.Version, adb.MaxPayload); h.send(adb.Open, 1, 0, "exec:true") },
		"sends too much":           func(h host) { h.login().send(adb.Write, 1, 1, strings.Repeat("x", adb.MaxPayload+1)) },
		"sends an unknown command": func(h host) { h.login().send(1, 1, 1, "") },
		"stops in a packet":        func(h host) { _, _ = h.login().Write(packet(adb.Open, 1, 0, "exec:true")[:30]) },
		"stops reading": func(h host) {
			h.login().send(adb.Open, 1, 0, "exec:true")
			for _, err := h.Write(packet(adb.Okay, 7, 7, "")); err == nil; _, err = h.Write(packet(adb.Okay, 7, 7, "")) {
				time.Sleep(10 * time.Millisecond)
			}
		},
		"never waits its turn": func(h host) {
			theirs := h.login().open(1, "exec:exec sleep 60")
			go func() { _, _ = io.Copy(io.Discard, h) }()
			for range 8 {
				h.send(adb.Write, 1, theirs, strings.Repeat("x", adb.MaxPayload))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := connect(t, s)
			misbehave(h)
			h.expectDropped()
			host{t, owner.Conn}.works()
		})
	}
}

func TestIdleStrangersCannotLockTheOwnerOut(t *testing.T) {
	s := newServer(t)
	early, first := connect(t, s).login(), connect(t, s)
	for range 3 * s.guests {
		connect(t, s)
	}
	first.expectDropped()
	connect(t, s).login().works()
	early.works()
}

func TestARemovedKeyStopsWorking(t *testing.T) {
	s := newServer(t)
	connect(t, s).login()
	if err := os.Remove(s.keysFile); err != nil {
		t.Fatal(err)
	}
	h := connect(t, s)
	token := h.token(adb.Version, adb.MaxPayload)
	for range maxSignatures - 1 {
		h.send(adb.Auth, adb.AuthSignature, 0, sign(token))
		_, token = h.expect(adb.Auth)
	}
	h.send(adb.Auth, adb.AuthSignature, 0, sign(token))
	h.expectDropped()
}

func TestAnUnreadStreamHoldsUpNoOther(t *testing.T) {
	h := connect(t, newServer(t)).login()
	h.open(1, "exec:yes")
	h.expect(adb.Write) // and no Okay for it
	h.works()
}

func TestStreamsHaveALimit(t *testing.T) {
	s := newServer(t)
	h := connect(t, s).login()
	var last uint32
	for id := range uint32(s.streams) {
		last = h.open(id+1, "shell,v2,raw:exec sleep 60")
	}
	h.send(adb.Open, 50, 0, "exec:true")
	h.expect(adb.Close)
	h.send(adb.Close, uint32(s.streams), last, "")
	h.expect(adb.Close)
	h.works()
}

func TestAnOldHostGetsSmallPacketsWithChecksums(t *testing.T) {
	h := connect(t, newServer(t))
	h.send(adb.Auth, adb.AuthSignature, 0, sign(h.token(adb.Version-1, adb.MinPayload)))
	h.expect(adb.Connect)
	theirs := h.open(1, "exec:yes | head -c 20000")
	for total := 0; total < 20000; h.send(adb.Okay, 1, theirs, "") {
		header, data := h.expect(adb.Write)
		if total += len(data); len(data) > adb.MinPayload || header.Checksum != adb.Checksum([]byte(data)) {
			t.Fatalf("got %+v", header)
		}
	}
}

func TestRootNeedsADebugImage(t *testing.T) {
	s := newServer(t)
	h := connect(t, s).login()
	if got := h.ask("root:"); got != "adbd cannot run as root in production builds\n" || s.root.Load() {
		t.Errorf("got %q", got)
	}
	if got := h.ask("shell," + adb.RootOption + ":echo $USER"); got != "shell\n" {
		t.Errorf("the option gave %q", got)
	}
	if s.privileged = true; !s.dropsRoot(true) {
		t.Error("a child would stay root")
	}
}

func TestReverseStaysOnTheDevice(t *testing.T) {
	h := connect(t, newServer(t)).login()
	for request, want := range map[string]string{
		"forward:tcp:0.0.0.0:0;tcp:1": "the device itself",
		"forward:vsock:1;tcp:1":       "unknown socket",
		"forward:tcp:0":               "bad forward",
		"killforward:tcp:9":           "not found",
	} {
		if got := h.ask("reverse:" + request); !strings.HasPrefix(got, "FAIL") || !strings.Contains(got, want) {
			t.Errorf("%s: got %q", request, got)
		}
	}
}

// A replay is a host whose every byte is known in advance.
type replay struct {
	io.Reader
	mu   sync.Mutex
	sent []adb.Command
}

func (r *replay) Close() error { return nil }

func (r *replay) writePacket(header, _ []byte) error {
	h, err := adb.ParseHeader((*[adb.HeaderSize]byte)(header), adb.MaxPayload)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sent = append(r.sent, h.Command)
	return err
}

// survive feeds adbd any bytes, first as a stranger's and then as its owner's.
// The one service that they can open echoes, so that no input runs or dials anything.
func survive(t interface{ Errorf(string, ...any) }, s *server, input []byte) {
	stranger := &replay{Reader: bufio.NewReader(bytes.NewReader(input))}
	s.admit(stranger, "stranger", time.Millisecond).serve()
	if slices.ContainsFunc(stranger.sent, func(c adb.Command) bool { return c != adb.Auth }) {
		t.Errorf("a stranger was sent %v", stranger.sent)
	}
	c := s.admit(&replay{Reader: bytes.NewReader(input)}, "owner", time.Millisecond)
	session := newSession(c, adb.MinPayload, false)
	c.session = session
	c.serve()
	if session.ctx.Err() == nil || len(s.conns) != 0 {
		t.Errorf("the session has outlived its host")
	}
}

func echoingServer(t testing.TB) *server {
	s := newServer(t)
	s.services = map[string]service{"echo": func(*session, request) (handler, error) {
		return func(st *stream) { st.pour(st, nil) }, nil
	}}
	return s
}

func TestAnyPacketsAreSurvived(t *testing.T) {
	s := echoingServer(t)
	commands := rapid.SampledFrom([]adb.Command{adb.Open, adb.Open, adb.Okay, adb.Write, adb.Write, adb.Close, adb.Auth, adb.Connect})
	number := rapid.SampledFrom([]uint32{0, 1, 1, 2, 3, adb.MaxPayload})
	packets := rapid.SliceOf(rapid.Custom(func(t *rapid.T) []byte {
		return packet(commands.Draw(t, "command"), number.Draw(t, "0"), number.Draw(t, "1"), rapid.OneOf(rapid.Just("echo:"), rapid.String()).Draw(t, "data"))
	}))
	rapid.Check(t, func(t *rapid.T) { survive(t, s, slices.Concat(packets.Draw(t, "packets")...)) })
}

func FuzzPackets(f *testing.F) {
	f.Add(slices.Concat(packet(adb.Connect, adb.Version, adb.MaxPayload, "host::"), packet(adb.Auth, adb.AuthSignature, 0, "x"), packet(adb.Auth, adb.AuthPublicKey, 0, "k c")))
	f.Add(slices.Concat(packet(adb.Open, 1, 0, "echo,a:b\x00"), packet(adb.Write, 1, 1, "data"), packet(adb.Okay, 1, 1, ""), packet(adb.Close, 1, 1, "")))
	s := echoingServer(f)
	f.Fuzz(func(t *testing.T, input []byte) { survive(t, s, input) })
}

func TestOnlyTheDeviceItselfIsDialled(t *testing.T) {
	for name, want := range map[string]string{
		"80": "127.0.0.1:80", "localhost:80": "127.0.0.1:80", ":80": "127.0.0.1:80",
		"192.0.2.1:80": "", "example.test:80": "", "[2001:db8::1]:80": "", "0.0.0.0:80": "", "http": "", "localhost:65536": "",
	} {
		if _, got, err := parseSocket("tcp", name); got != want || (err == nil) != (want != "") {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}
