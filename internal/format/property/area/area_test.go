package area

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/testkit/proptest"
)

// defaultSize is the size that Android usually gives an area.
const defaultSize = 128 << 10

type fataler interface{ Fatal(...any) }

func open(t fataler, mem []byte) *Area {
	a, err := Open(mem)
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func empty(t fataler, size int) (*Area, []byte) {
	mem := make([]byte, size)
	copy(mem, Header())
	return open(t, mem), mem
}

func add(t fataler, a *Area, name, value string) Prop {
	if err := a.Add(name, value); err != nil {
		t.Fatal(err)
	}
	p, _ := a.Find(name)
	return p
}

func contents(a *Area) map[string]string {
	values := map[string]string{}
	for p := range a.All {
		values[p.Name()], _ = p.Read()
	}
	return values
}

// Adding the same properties in the same order must give Android's very bytes.
func TestWritesWhatAndroidWrote(t *testing.T) {
	mem := proptest.Raw(t, "u_object_r_exported2_default_prop_s0")
	theirs := open(t, mem)
	props := slices.SortedFunc(theirs.All, func(p, q Prop) int { return int(p.off) - int(q.off) })
	if len(props) < 20 {
		t.Fatalf("found only %d properties", len(props))
	}
	ours, got := empty(t, defaultSize)
	for _, p := range props {
		value, _ := p.Read()
		add(t, ours, p.Name(), value)
	}
	if !bytes.Equal(got, mem) {
		t.Error("the areas differ")
	}
}

func TestBehavesAsAMap(t *testing.T) {
	names := rapid.StringMatching(`(ro\.)?[ab]{1,2}(\.[ab]{1,2}){0,2}`)
	rapid.Check(t, func(t *rapid.T) {
		a, _ := empty(t, defaultSize)
		want := map[string]string{}
		for range rapid.IntRange(1, 40).Draw(t, "steps") {
			name, longest := names.Draw(t, "name"), 91
			p, found := a.Find(name)
			if strings.HasPrefix(name, "ro.") && !found {
				longest = 300
			}
			value := strings.Repeat("v", rapid.IntRange(0, longest).Draw(t, "length"))
			switch _, known := want[name]; {
			case found != known:
				t.Fatalf("Find(%s) = %v", name, found)
			case !found:
				add(t, a, name, value)
				want[name] = value
			case strings.HasPrefix(name, "ro."):
				a.Remove(name)
				delete(want, name)
			default:
				p.Update(value)
				want[name] = value
			}
		}
		if got := contents(a); !maps.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestFullAreaTakesWhatStillFits(t *testing.T) {
	a, _ := empty(t, 1024)
	before := a.free()
	if err := a.Add("ro.long", strings.Repeat("x", 1024)); !errors.Is(err, ErrFull) || a.free() != before {
		t.Fatalf("got %v, and %d bytes are lost", err, before-a.free())
	}
	n := 0
	for ; a.FreeAfter(fmt.Sprint("p.", n), "v") >= 0; n++ {
		add(t, a, fmt.Sprint("p.", n), "v")
	}
	if err := a.Add(fmt.Sprint("p.", n), "v"); !errors.Is(err, ErrFull) || len(contents(a)) != n || n != 6 {
		t.Errorf("after %d properties: %v, and %d can be read", n, err, len(contents(a)))
	}
}

func TestRemoveLeavesNoTrace(t *testing.T) {
	a, mem := empty(t, 4096)
	add(t, a, "ro.long", strings.Repeat("secret", 30))
	p := add(t, a, "short", strings.Repeat("secret", 15))
	p.Update("secret")
	a.Remove("ro.long")
	a.Remove("short")
	if value, _ := p.Read(); value != "" || len(contents(a)) != 0 || bytes.Contains(mem, []byte("ecre")) {
		t.Errorf("a kept record reads %q; the area is %q", value, bytes.TrimRight(mem, "\x00"))
	}
}

// Two properties take turns with the one backup. The count of changes also runs
// through the bit that marks long values.
func TestRacingReaderSeesNoTornValue(t *testing.T) {
	a, _ := empty(t, 4096)
	values := [2][]string{
		{strings.Repeat("a", 91), strings.Repeat("b", 91), strings.Repeat("c", 5)},
		{strings.Repeat("x", 91), strings.Repeat("y", 40), strings.Repeat("z", 91)},
	}
	props := []Prop{add(t, a, "one", values[0][0]), add(t, a, "two", values[1][0])}
	var changesSeen atomic.Int32
	var done atomic.Bool
	var readers sync.WaitGroup
	for i, p := range props {
		readers.Go(func() {
			for last := ""; !done.Load(); {
				value, _ := p.Read()
				if !slices.Contains(values[i], value) {
					t.Errorf("read %q", value)
					done.Store(true)
				}
				if value != last {
					changesSeen.Add(1)
				}
				last = value
			}
		})
	}
	for n := 0; (n < 100_000 || changesSeen.Load() < 20) && !done.Load(); n++ {
		props[n%2].Update(values[n%2][n%3])
	}
	done.Store(true)
	readers.Wait()
}

func TestReaderDoesNotWaitForAStoppedWriter(t *testing.T) {
	a, _ := empty(t, 4096)
	p := add(t, a, "p", "old")
	p.Update("new")
	// The state halfway through that update.
	p.Serial().Store(3<<24 | serialDirty)
	copy(a.data[p.off+propValue:], "nld")
	if value, _ := p.Read(); value != "old" {
		t.Errorf("read %q", value)
	}
}

func TestWait(t *testing.T) {
	a, _ := empty(t, 4096)
	p := add(t, a, "p", "0")
	result := make(chan error)
	for range 200 {
		_, serial := p.Read()
		go func() { result <- Wait(t.Context(), p.Serial(), serial) }()
		p.Update("0")
		if err := <-result; err != nil {
			t.Fatal(err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		go func() { result <- Wait(ctx, p.Serial(), p.Serial().Load()) }()
		cancel()
		if err := <-result; !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
	}
}

func FuzzRead(f *testing.F) {
	a, mem := empty(f, 1024)
	add(f, a, "a.b", "1")
	add(f, a, "a.cc", "2")
	add(f, a, "ro.x", strings.Repeat("x", 100))
	f.Add(mem, "a.cc")
	f.Fuzz(func(t *testing.T, data []byte, name string) {
		a, err := Open(bytes.Clone(data))
		if err != nil {
			return
		}
		if p, ok := a.Find(name); ok {
			if value, _ := p.Read(); len(value) > len(data) {
				t.Fatalf("read %d bytes from %d", len(value), len(data))
			}
		}
		contents(a)
	})
}
