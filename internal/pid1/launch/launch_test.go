package launch

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/spawn"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

func TestALowLimitBindsOnlyTheChildren(t *testing.T) {
	l, err := New(Config{})
	if err != nil {
		t.Fatal(err)
	}
	var before, after unix.Rlimit
	low := rc.Rlimit{Resource: unix.RLIMIT_AS, Cur: 1 << 20, Max: 2 << 20}
	err = errors.Join(unix.Getrlimit(low.Resource, &before), l.SetRlimit(low), unix.Getrlimit(low.Resource, &after))
	if err != nil || after != before {
		t.Errorf("init's own limit went from %v to %v (%v)", before, after, err)
	}
	own := rc.Rlimit{Resource: low.Resource, Cur: 3 << 20, Max: 4 << 20}
	for want, def := range map[rc.Rlimit]*rc.Service{low: {}, own: {Rlimits: []rc.Rlimit{own}}} {
		if got := l.attributes(def, []string{"x"}, supervisor.Extra{}).Rlimits; !slices.Equal(got[1:], []spawn.Rlimit{spawn.Rlimit(want)}) {
			t.Errorf("a child gets %v, want %v", got, want)
		}
	}
}

func TestNoConsoleServiceWithoutASerialConsole(t *testing.T) {
	l, err := New(Config{Property: func(name string) string { return map[string]string{"ro.boot.serialconsole": "0"}[name] }})
	if err != nil {
		t.Fatal(err)
	}
	s := &start{Launcher: l, def: &rc.Service{Console: true, ConsolePath: os.DevNull}}
	if err := s.openDescriptors(0); !errors.Is(err, supervisor.ErrMissing) {
		t.Errorf("got %v", err)
	}
}

func TestOnlyInitsOwnProgramStartsBeforeThePropertyAreas(t *testing.T) {
	for program, want := range map[string]bool{os.Args[0]: false, "/bin/true": true} {
		waited := false
		l, err := New(Config{Property: func(string) string { return "0" }, AwaitProperties: func() { waited = true }})
		if err != nil {
			t.Fatal(err)
		}
		// It has no console, and so gets no further than to its descriptors.
		_, err = l.Launch(&rc.Service{Args: []string{program}, Console: true}, supervisor.Extra{})
		if waited != want || !errors.Is(err, supervisor.ErrMissing) {
			t.Errorf("%s: waited %v, want %v: %v", program, waited, want, err)
		}
	}
}

func TestChmodLeavesTheTargetOfALink(t *testing.T) {
	dir := t.TempDir()
	file, link := filepath.Join(dir, "file"), filepath.Join(dir, "link")
	if err := errors.Join(os.WriteFile(file, nil, 0o600), os.Symlink(file, link), Chmod(file, 0o640)); err != nil {
		t.Fatal(err)
	}
	_ = Chmod(link, 0o666) // not every file system refuses
	if info, err := os.Stat(file); err != nil || info.Mode() != 0o640 {
		t.Errorf("%v, %v", info, err)
	}
}
