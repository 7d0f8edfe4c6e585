package propertyservice

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/area"
	"github.com/seinit/seinit/internal/format/property/store"
	"github.com/seinit/seinit/internal/format/property/trie"
	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/testkit/proptest"
	"github.com/seinit/seinit/pkg/property"
)

func (r *rig) reload(extra string) error {
	proptest.Write(r.t, r.root.Dir(), map[string]string{contextsFile: testContexts + extra})
	return r.ReloadContexts()
}

func TestReloadMovesValues(t *testing.T) {
	r := newRig(t, nil)
	long := strings.Repeat("hidden", 40)
	for name, value := range map[string]string{"debug.stays": "1", "debug.moves": "hidden", "ro.debug.moves": long} {
		r.set(name, value, wire.Success, "")
	}
	before, err := r.client.List()
	must(t, err)

	must(t, r.reload("debug.moves u:object_r:new_prop:s0\nro.debug.moves u:object_r:system_prop:s0\n"))
	if after, err := r.client.List(); err != nil || !slices.Equal(before, after) {
		t.Errorf("had %v, have %v, %v", before, after, err)
	}
	if label, _ := r.client.Label("debug.moves"); label.Context != "u:object_r:new_prop:s0" {
		t.Errorf("the reader has %v", label)
	}
	r.set("debug.moves", "x", wire.PermissionDenied, "new_prop")
	if r.Set("ro.debug.moves", "x") == nil {
		t.Error("a moved ro.* property could be set again")
	}
	if old, err := os.ReadFile(r.root.Path(store.Dir + "/u:object_r:debug_prop:s0")); err != nil || bytes.Contains(old, []byte("hidden")) {
		t.Errorf("the old area still shows the values; %v", err)
	}

	must(t, r.reload(""))
	r.wantAll("debug.stays=1 debug.moves=hidden ro.debug.moves=" + long)
	r.set("debug.moves", "x", wire.Success, "")
}

func TestReloadMovesValuesOutOfAnAreaThatCanNoLongerBeOpened(t *testing.T) {
	r := newRig(t, map[string]string{"/vendor/build.prop": "ro.vendor.x=kept\n"})
	must(t, r.PrepareReload())
	must(t, os.Remove(r.root.Path(store.Dir+"/u:object_r:vendor_prop:s0")))
	proptest.Write(t, r.root.Dir(), map[string]string{contextsFile: strings.ReplaceAll(testContexts, "vendor_prop", "new_prop")})
	must(t, r.ReloadContexts())
	r.want("ro.vendor.x", "kept")
}

// oldReader reads as bionic does: through the index that it mapped when it started.
func (r *rig) oldReader() func(name string) string {
	mapFile := func(name string) []byte {
		f, err := os.Open(r.root.Path(store.Dir + "/" + name))
		must(r.t, err)
		defer f.Close()
		info, err := f.Stat()
		must(r.t, err)
		mem, err := unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
		must(r.t, err)
		r.t.Cleanup(func() { _ = unix.Munmap(mem) })
		return mem
	}
	mem := mapFile("property_info")
	return func(name string) (value string) {
		index, err := trie.Parse(mem)
		must(r.t, err)
		context, _ := index.Lookup(name)
		a, err := area.Open(mapFile(context))
		must(r.t, err)
		if p, ok := a.Find(name); ok {
			value, _ = p.Read()
		}
		return value
	}
}

func TestReaderThatKeepsItsIndexFollowsAMove(t *testing.T) {
	r := newRig(t, nil)
	readers := []func(string) string{r.oldReader()}
	for i := range 12 {
		must(t, r.Set("debug.moves", "before"))
		must(t, r.reload(fmt.Sprintf("debug.moves u:object_r:p%d:s0\n", i)))
		readers = append(readers, r.oldReader())
		// The boot's own readers are kept, and those of the latest reloads.
		for k, get := range append(readers[:1:1], readers[max(1, len(readers)-8):]...) {
			before := r.Get("debug.moves")
			if got := get("debug.moves"); got != before || got == "" {
				t.Errorf("after reload %d, reader %d has %q, want %q", i, k, got, before)
			}
			must(t, r.Set("debug.moves", fmt.Sprint(k)))
		}
	}
}

func TestFailedReloadChangesNothing(t *testing.T) {
	r := newRig(t, nil, undefined("unknown_prop"))
	must(t, errors.Join(r.Set("debug.a", "1"), r.Set("debug.b", "2")))
	before, err := r.client.List()
	must(t, err)
	for extra, want := range map[string]string{
		"debug.a\n": "a context must follow",
		"debug.a u:object_r:system_prop:s0\ndebug.b u:object_r:unknown_prop:s0\nro. u:object_r:system_prop:s0\n": "cannot move debug.b",
	} {
		if err := r.reload(extra); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if after, _ := r.client.List(); !slices.Equal(before, after) {
			t.Errorf("had %v, have %v", before, after)
		}
	}
	r.set("debug.a", "3", wire.Success, "")
}

func TestReaderRacingReloadsNeverMissesAValue(t *testing.T) {
	r := newRig(t, nil)
	must(t, r.Set("debug.moves", "here"))
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	go func() {
		for ctx.Err() == nil {
			if got, err := r.client.Get("debug.moves"); got != "here" || err != nil {
				done <- errors.Join(fmt.Errorf("read %q", got), err)
				return
			}
		}
		done <- nil
	}()
	for i := range 200 {
		must(t, r.reload(fmt.Sprintf("debug.moves u:object_r:p%d:s0\n", i%2)))
	}
	stop()
	must(t, <-done)
}

func TestWaitAndWatch(t *testing.T) {
	r := newRig(t, nil)
	ctx, cancel := context.WithCancel(t.Context())
	next, stop := iter.Pull2(r.client.Watch(ctx))
	defer stop()
	see := func(name, value string) {
		t.Helper()
		must(t, r.Set(name, value))
		if p, err, _ := next(); p != (property.Property{Name: name, Value: value}) || err != nil {
			t.Fatalf("saw %v, %v; want %s=%s", p, err, name, value)
		}
	}
	waited := make(chan error)
	go func() { waited <- r.client.Wait(t.Context(), "debug.x", "last") }()

	see("debug.x", "1")
	see("debug.x", "1")
	must(t, r.reload("debug.x u:object_r:new_prop:s0\n"))
	see("debug.y", "a move is no change")
	select {
	case err := <-waited:
		t.Fatalf("Wait ended early: %v", err)
	default:
	}
	see("debug.x", "last")
	must(t, <-waited)

	cancel()
	if _, err, _ := next(); !errors.Is(err, context.Canceled) {
		t.Errorf("Watch ended with %v", err)
	}
	if err := r.client.Wait(ctx, "debug.x", "never"); !errors.Is(err, context.Canceled) {
		t.Errorf("Wait ended with %v", err)
	}
}
