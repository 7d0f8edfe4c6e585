package ota

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/testkit/keytest"
)

// counting counts what a server sends.
type counting struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (c counting) Write(p []byte) (int, error) {
	c.sent.Add(int64(len(p)))
	return c.ResponseWriter.Write(p)
}

func TestWatch(t *testing.T) {
	own := keytest.Own()
	v1, v2, v3, v4 := newBuild(t, "board", 1, own), newBuild(t, "board", 2, own), newBuild(t, "board", 3, own), newBuild(t, "board", 4, own)
	site, r := t.TempDir(), newRig(t, v2)
	var sent atomic.Int64
	var noRanges atomic.Bool
	var serving sync.RWMutex
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		serving.RLock()
		defer serving.RUnlock()
		if noRanges.Load() {
			request.Header.Del("Range")
		}
		http.FileServer(http.Dir(site)).ServeHTTP(counting{w, &sent}, request)
	}))
	defer server.Close()
	w := &watcher{Device: r.Device, url: must(url.Parse(server.URL + "/latest.ota"))}
	expect := func(result, why string, small bool) {
		t.Helper()
		serving.Lock() // once the server has seen that nobody reads the rest of its last answer
		sent.Store(0)
		serving.Unlock()
		if err := w.check(); r.props["ota.result"] != result || !strings.Contains(fmt.Sprint(err), why) || small && sent.Load() >= 64<<10 {
			t.Fatalf("got %v after %d bytes, with %q; want %s", err, sent.Load(), r.props, why)
		}
	}
	installing := must(r.openState())
	lock(installing)
	if expect("", "under way", true); len(r.props) > 0 {
		t.Errorf("another install's properties became %q", r.props)
	}
	installing.Close()
	expect("failed", "404", true)
	write(t, site+"/latest.ota", v1.update(t, nil))
	expect("nothing-to-do", "only version 1", true)
	write(t, site+"/latest.ota", v2.update(t, nil))
	expect("nothing-to-do", "what runs", true)

	write(t, site+"/latest.ota", v3.update(t, nil))
	write(t, site+"/latest-from-2.ota", v3.update(t, v2.slot()))
	expect("installed", "nil", true)
	expect("installed", "waits for its boot", true)
	if err := r.Install(site+"/latest.ota", false); !errors.Is(err, ErrNothingToDo) {
		t.Error(err)
	}
	r.rollBack()
	expect("nothing-to-do", "rolled back", true)

	// The small update is stale at first, and then for another image of version 2.
	write(t, site+"/latest.ota", v4.update(t, nil))
	expect("installed", "nil", false)
	r.wantInstalled(v4, nil)
	r.rollBack()
	expect("nothing-to-do", "rolled back", true)
	v5 := newBuild(t, "board", 5, own)
	write(t, site+"/latest.ota", v5.update(t, nil))
	write(t, site+"/latest-from-2.ota", v5.update(t, v1.slot()))
	expect("installed", "nil", false)
	r.wantInstalled(v5, nil)
	r.rollBack()

	noRanges.Store(true)
	expect("nothing-to-do", "rolled back", false)
	expect("nothing-to-do", "has not changed", true)
	r.wantInstalled(v3, r.Install(write(t, site+"/again", v3.update(t, nil)), true))

	var s Status
	r.out.Reset()
	if err := errors.Join(r.PrintStatus(true), json.Unmarshal(r.out.Bytes(), &s)); err != nil || s.Idle != (SlotStatus{Slot: "b", Version: 3, State: "installed"}) || !s.NextBoot.Trial {
		t.Errorf("%v: %s", err, &r.out)
	}
}

func TestPauses(t *testing.T) {
	for _, c := range []struct {
		interval time.Duration
		failures int
		want     time.Duration
	}{{6 * time.Hour, 0, 6 * time.Hour}, {6 * time.Hour, 1, time.Minute}, {6 * time.Hour, 4, 8 * time.Minute}, {6 * time.Hour, 999, 6 * time.Hour}, {10 * time.Minute, 999, time.Hour}, {time.Second, 3, 4 * time.Second}} {
		a, b := nextPause(c.interval, c.failures), nextPause(c.interval, c.failures)
		if a == b || min(a, b) < c.want*3/4 || max(a, b) > c.want*5/4 {
			t.Errorf("%+v: got %v and %v", c, a, b)
		}
	}
}

func TestKeysChange(t *testing.T) {
	old, next := keytest.Own(), keytest.Other()
	trustsNext := avb.Property{Name: update.KeysProperty, Value: update.KeyID(next.Encoded())}
	v1, v2, v3 := newBuild(t, "board", 1, old), newBuild(t, "board", 2, old).with(t, old, trustsNext), newBuild(t, "board", 3, old).with(t, old, trustsNext)
	byOld := v3.update(t, nil)
	v3.key = next
	byNext := v3.update(t, nil)
	refused := func(r *rig, data []byte, why string) {
		t.Helper()
		if err := r.install(data); !strings.Contains(fmt.Sprint(err), why) {
			t.Errorf("got %v, want %s", err, why)
		}
	}

	r := newRig(t, v1)
	refused(r, byNext, "wrong key")
	r.wantInstalled(v2, r.install(v2.update(t, nil)))
	r.rollBack() // after which either key will do, even once the slot is overwritten
	if err := r.pipe(byNext[:len(byNext)/2]); !errors.Is(err, update.ErrCutShort) {
		t.Error(err)
	}
	r.wantInstalled(v3, r.install(byNext))
	r.wantInstalled(v3, r.install(byOld))

	history := must(os.ReadFile(r.StateNode))
	r = newRig(t, v2)
	write(t, r.StateNode, history)
	refused(r, byOld, "wrong key")
	newBoot := v3.with(t, next)
	r.wantInstalled(newBoot, r.install(newBoot.update(t, v2.slot())))
	refused(newRig(t, v2.with(t, old, avb.Property{Name: update.PinnedProperty, Value: "1"})), newBoot.update(t, nil), "the boot loader would not start")
}
