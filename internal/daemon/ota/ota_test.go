package ota

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/format/traits"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/updatefile"
	"github.com/seinit/seinit/internal/testkit/keytest"
)

const dataSize, partitionSize = 20 << 20, 22 << 20

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func write(t testing.TB, name string, data []byte) string {
	if err := os.WriteFile(name, data, 0o644); err != nil {
		t.Fatal(err)
	}
	return name
}

// A build is a folder as seinit build writes it.
type build struct {
	dir string
	key crypto.Signer // that signs its update
}

// with returns the build with further properties in its vbmeta, which is signed with another key.
func (b build) with(t testing.TB, key crypto.Signer, properties ...avb.Property) build {
	v, copied := b.slot().VBMeta, build{t.TempDir(), b.key}
	v.Properties = append(v.Properties, properties...)
	write(t, copied.dir+"/system.img", must(os.ReadFile(b.dir+"/system.img")))
	write(t, copied.dir+"/vbmeta.img", append(must(v.Encode(key)), make([]byte, 1<<20)...)[:1<<20])
	return copied
}

// newBuild's system is noise that starts further in with each version, as if a file before it had grown.
func newBuild(t testing.TB, board string, version uint64, key crypto.Signer, has ...traits.Trait) build {
	b, data := build{t.TempDir(), key}, make([]byte, partitionSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data[version*avb.BlockSize : dataSize])
	file := must(os.OpenFile(write(t, b.dir+"/system.img", data), os.O_RDWR, 0))
	defer file.Close()
	tree := avb.NewTree("system", dataSize, nil)
	tree.Digest = must(tree.Write(file))
	v := avb.VBMeta{RollbackIndex: version, Trees: []avb.Tree{tree}, Properties: []avb.Property{{Name: update.BoardProperty, Value: board}, traits.Set(has).Property()}}
	write(t, b.dir+"/vbmeta.img", append(must(v.Encode(key)), make([]byte, 1<<20)...)[:1<<20])
	return b
}

func (b build) slot() *updatefile.Slot { return must(updatefile.Open(b.dir)) }

func (b build) update(t testing.TB, base *updatefile.Slot, allow ...traits.Trait) []byte {
	var out bytes.Buffer
	if err := updatefile.Write(&out, b.slot(), base, b.key, allow...); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

type rig struct {
	*Device
	t     testing.TB
	out   bytes.Buffer
	props map[string]string
	// stateTimes has the time of the last write to the slots' state, at each report of progress.
	stateTimes []time.Time
}

func (r *rig) Get(name string) string { return r.props[name] }

// rollBack is a boot whose trial has failed.
func (r *rig) rollBack() {
	defer must(r.openState()).Close()
	if err := r.state.Withdraw(); err != nil {
		r.t.Fatal(err)
	}
}

// Set does init's part.
func (r *rig) Set(name, value string) error {
	if name == "ota.progress" {
		r.stateTimes = append(r.stateTimes, must(os.Stat(r.StateNode)).ModTime())
		must(0, os.Chtimes(r.StateNode, time.Time{}, time.Unix(0, 0)))
	}
	if r.props[name] = value; name == slots.InstalledProperty {
		return r.state.Leave(slots.Note{Slot: r.Running.Other(), Stage: slots.Written})
	}
	return nil
}

// newRig is a device of plain files, with b in both slots.
func newRig(t testing.TB, b build) *rig {
	r := &rig{t: t, props: map[string]string{}}
	r.Device = &Device{
		Running: slots.A, Key: keytest.Own().Encoded(), Out: &r.out, Properties: r,
		StateNode: write(t, t.TempDir()+"/state", make([]byte, 1<<20)), RunningDir: t.TempDir() + "/", IdleDir: t.TempDir() + "/",
	}
	for _, name := range []string{"system", "vbmeta"} {
		data := must(os.ReadFile(filepath.Join(b.dir, name+".img")))
		write(t, r.RunningDir+name, data)
		write(t, r.IdleDir+name, data)
	}
	return r
}

func (r *rig) install(data []byte) error {
	return r.Install(write(r.t, r.t.TempDir()+"/update", data), true)
}

// pipe installs from what can be read only once.
func (r *rig) pipe(data []byte) error {
	name := r.t.TempDir() + "/pipe"
	if err := syscall.Mkfifo(name, 0o600); err != nil {
		return err
	}
	go func() { _ = os.WriteFile(name, data, 0) }() // the reader may hang up
	return r.Install(name, true)
}

func (r *rig) wantStatus(text string) {
	r.t.Helper()
	r.out.Reset()
	if err := r.PrintStatus(false); err != nil || !strings.Contains(r.out.String(), text) {
		r.t.Errorf("want %q; got %v\n%s", text, err, &r.out)
	}
}

func (r *rig) wantInstalled(b build, err error) {
	r.t.Helper()
	if err != nil || !bytes.Equal(must(os.ReadFile(r.IdleDir+"system")), must(os.ReadFile(b.dir+"/system.img"))) {
		r.t.Fatalf("the slot is not the build's: %v\n%s", err, &r.out)
	}
	r.wantStatus("installed\nnext boot: slot b, on trial\n")
}

func TestInstall(t *testing.T) {
	own := keytest.Own()
	v1, v2, v3 := newBuild(t, "board", 1, own), newBuild(t, "board", 2, own), newBuild(t, "board", 3, own)
	full, delta := v3.update(t, nil), v3.update(t, v2.slot())
	flipped := func(at int) []byte { data := slices.Clone(full); data[at]++; return data }

	t.Run("delta", func(t *testing.T) {
		if len(delta) > 8<<10 {
			t.Errorf("it has %d bytes", len(delta))
		}
		r := newRig(t, v2)
		r.wantInstalled(v3, r.install(delta))
	})

	t.Run("the slots' state is not written at each checkpoint", func(t *testing.T) {
		r := newRig(t, v2)
		r.wantInstalled(v3, r.install(full))
		if len(r.stateTimes) < 3 || slices.ContainsFunc(r.stateTimes[1:], time.Unix(0, 0).Before) {
			t.Error(r.stateTimes)
		}
	})

	t.Run("a slot that reads back wrong is written anew", func(t *testing.T) {
		r := newRig(t, v2)
		if r.pipe(full[:len(full)-1<<20]) == nil {
			t.Fatal("half an update is taken")
		}
		write(t, r.IdleDir+"system", make([]byte, partitionSize))
		if err := r.install(full); !strings.Contains(fmt.Sprint(err), "reads back wrong") {
			t.Error(err)
		}
		r.wantStatus("partly written")
		r.wantInstalled(v3, r.install(full))
	})

	t.Run("refusals change nothing", func(t *testing.T) {
		r := newRig(t, v2)
		for want, data := range map[string][]byte{
			`for the board "other"`: newBuild(t, "other", 3, own).update(t, nil), "lower than the running 2": v1.update(t, nil),
			"wrong key": newBuild(t, "board", 3, keytest.Other()).update(t, nil), "delta for another base: version 1": v3.update(t, v1.slot()),
			"signature is wrong": flipped(900), "cut short": full[:900], "not an update": []byte("<html>"),
			`format "seinit-update 2"`: flipped(14), "over the limit": flipped(20),
			"is cut short": full[:len(full)-1], "does not match its signed hash": flipped(len(full) - 1<<20),
		} {
			if err := r.install(data); !strings.Contains(fmt.Sprint(err), want) {
				t.Errorf("got %v, want %s", err, want)
			}
			r.wantStatus("idle: slot b, version 2, spare\nnext boot: slot a\n")
		}
		if err := os.Truncate(r.IdleDir+"system", 21<<20); err != nil || !strings.Contains(fmt.Sprint(r.install(full)), "another layout") {
			t.Error("a smaller partition is taken", err)
		}
		r.OnTrial, r.Running = true, slots.B
		if err := r.install(full); !strings.Contains(fmt.Sprint(err), "still on trial") {
			t.Error(err)
		}
	})

	t.Run("an altered chunk ends it, and the next attempt goes on", func(t *testing.T) {
		r := newRig(t, v2)
		r.wantInstalled(v3, r.install(delta))
		if err := r.pipe(flipped(len(full) - 1<<20)); !strings.Contains(fmt.Sprint(err), "has been altered") {
			t.Error(err)
		}
		r.wantStatus("partly written: install the update again\nnext boot: slot a\n")
		err := r.install(full)
		if !strings.Contains(r.out.String(), "resuming at 72%") {
			t.Error(&r.out)
		}
		r.wantInstalled(v3, err)
	})

	t.Run("a damaged base is not passed on", func(t *testing.T) {
		r := newRig(t, v2)
		write(t, r.RunningDir+"system", make([]byte, partitionSize))
		if err := r.install(delta); !strings.Contains(fmt.Sprint(err), "takes a full one") {
			t.Error(err)
		}
		r.wantStatus("spare\nnext boot: slot a\n")
		r.wantInstalled(v3, r.install(full))
	})

	t.Run("no trait is lost unasked", func(t *testing.T) {
		old := newBuild(t, "board", 2, own, traits.All()...)
		r := newRig(t, old)
		for _, lost := range []traits.Trait{traits.Release, traits.ADB, traits.ADBOverTCP, traits.Network} {
			next := newBuild(t, "board", 3, own, traits.Set{lost}.Lost(traits.All())...)
			onHost := updatefile.Write(io.Discard, next.slot(), old.slot(), own)
			for _, err := range []error{onHost, r.install(next.update(t, nil, traits.Updater))} {
				if !strings.HasSuffix(fmt.Sprint(err), "--allow "+lost.Word()) {
					t.Errorf("without %s: %v", lost, err)
				}
			}
			r.wantStatus("version 2, spare")
		}
		debug := newBuild(t, "board", 3, own, traits.Set{traits.Release}.Lost(traits.All())...)
		if r.wantInstalled(debug, r.install(debug.update(t, old.slot(), traits.Release))); r.props[slots.InstalledProperty] != "release" {
			t.Errorf("init was told %q", r.props)
		}
	})

	t.Run("a server's file is cut short", func(t *testing.T) {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(full[:len(full)/2]))
		}))
		defer server.Close()
		r := newRig(t, v2)
		if err := r.Install(server.URL, false); !errors.Is(err, update.ErrCutShort) {
			t.Error(err)
		}
		r.wantStatus("version 2, spare")
	})

	t.Run("HTTP/2 takes a new connection after a break", func(t *testing.T) {
		var peers []string
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if peers = append(peers, r.Proto+" "+r.RemoteAddr); len(peers) == 1 {
				_, _ = w.Write(full[:1<<20])
				panic(http.ErrAbortHandler) // which ends the stream, and not the connection
			}
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(full))
		}))
		server.EnableHTTP2 = true
		server.StartTLS()
		defer server.Close()
		usual := client
		defer func() { client = usual }()
		transport := usual.Transport.(*http.Transport).Clone()
		transport.TLSClientConfig, client = server.Client().Transport.(*http.Transport).TLSClientConfig, &http.Client{Transport: transport}
		r := newRig(t, v2)
		if r.wantInstalled(v3, r.Install(server.URL, false)); len(peers) != 2 || peers[0] == peers[1] || !strings.HasPrefix(peers[1], "HTTP/2") {
			t.Error(peers)
		}
	})

	t.Run("status finds what a rollback left no word of", func(t *testing.T) {
		r := newRig(t, v2)
		r.wantInstalled(v3, r.install(delta))
		r.rollBack()
		r.wantStatus("version 3, rolled back: it never reached init")
		write(t, r.IdleDir+"system", make([]byte, partitionSize))
		r.wantStatus("rolled back: system does not match its hash tree")
	})

	for name, ranges := range map[string]bool{"HTTP with ranges": true, "HTTP without": false} {
		t.Run(name, func(t *testing.T) {
			var requests atomic.Int32
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				switch n := requests.Add(1); {
				case r.URL.Path != "/update":
					http.NotFound(w, r)
				case n == 2:
					_, _ = w.Write(full[:5<<20])
					panic(http.ErrAbortHandler)
				case n == 1, n == 3:
					http.Error(w, "", http.StatusServiceUnavailable)
				case ranges && r.Header.Get("Range") != "":
					http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(full))
				case !ranges:
					_, _ = w.Write(full)
				}
			}))
			defer server.Close()
			r := newRig(t, v2)
			r.wantInstalled(v3, r.Install(server.URL+"/update", false))
			if err := r.Install(server.URL+"/other", false); !strings.Contains(fmt.Sprint(err), "404") {
				t.Error(err)
			}
		})
	}

	t.Run("HTTPS with an unknown certificate", func(t *testing.T) {
		server := httptest.NewTLSServer(http.NotFoundHandler())
		defer server.Close()
		if err := newRig(t, v2).Install(server.URL, false); !strings.Contains(fmt.Sprint(err), "ca-certificates") {
			t.Error(err)
		}
	})
}

func FuzzReadHead(f *testing.F) {
	key := keytest.Own()
	head := must((&update.Manifest{Sizes: map[string]int64{"system": 1 << 20}}).Head(key))
	f.Add(head)
	for at := 0; at < len(head); at += 7 {
		data := slices.Clone(head)
		data[at] ^= 0x41
		f.Add(data)
		f.Add(head[:at])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := update.ReadHead(bytes.NewReader(data), update.KeyID(key.Encoded())); (err == nil) != bytes.HasPrefix(data, head) {
			t.Errorf("got %v", err)
		}
	})
}
