package ueventd

import (
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/ueventd/devices"
)

func init() { _ = flag.Set("rapid.seed", "1") }

// A fakeDev is a /dev in which ueventd is killed after a number of steps.
type fakeDev struct {
	files map[string]string
	steps int // taken so far
	fatal int
}

func (f *fakeDev) set(name, what string) error {
	if f.steps++; f.steps == f.fatal {
		panic("killed")
	}
	if f.files[name] = what; what == "" {
		delete(f.files, name)
	}
	return nil
}

func (f *fakeDev) Node(n devices.Node) error       { return f.set(n.Path, fmt.Sprint(n.Minor)) }
func (f *fakeDev) Link(l devices.Link) error       { return f.set(l.Path, l.Target) }
func (f *fakeDev) RemoveNode(n devices.Node) error { return f.set(n.Path, "") }
func (f *fakeDev) RemoveLink(l devices.Link) error { return f.set(l.Path, "") }
func (f *fakeDev) ResetLabel() error               { return nil }

func newLedger(file string, dev *fakeDev) *ledger {
	return &ledger{log: klog.New("ueventd", io.Discard), dev: dev, devices: map[string]device{}, file: file}
}

// disk returns a device in one of its versions, of which 0 is absent.
func disk(number, version int) device {
	d := device{path: fmt.Sprint("/devices/", number), subsystem: "block"}
	if name := fmt.Sprint("/dev/sd\n", number); version > 0 {
		d.nodes = []devices.Node{{Path: name, Block: true, Minor: uint32(version / 2), Links: []devices.Link{
			{Path: fmt.Sprint("/dev/by-name/", number, "-", version), Target: name}, {Path: name + "-link", Target: name},
		}}}
	}
	return d
}

func TestKilledAnywhere(t *testing.T) {
	file := filepath.Join(t.TempDir(), "journal")
	rapid.Check(t, func(t *rapid.T) {
		dev := &fakeDev{files: map[string]string{}, fatal: rapid.IntRange(1, 60).Draw(t, "killed at")}
		first, present := newLedger(file, dev), [3]int{}
		first.rewrite()
		defer first.close()
		for range 20 {
			number := rapid.IntRange(0, 2).Draw(t, "disk")
			if present[number] = rapid.IntRange(0, 3).Draw(t, "version"); dev.steps < dev.fatal {
				func() {
					defer func() { _ = recover() }()
					first.put(disk(number, present[number]))
				}()
			}
		}
		dev.fatal = 0
		second, want := newLedger(file, dev), &fakeDev{files: map[string]string{}}
		if err := second.replay(); err != nil {
			t.Fatal(err)
		}
		defer second.close()
		for number, version := range present {
			second.update(disk(number, version))
			newLedger("", want).put(disk(number, version))
		}
		if !maps.Equal(dev.files, want.files) {
			t.Fatalf("got %q, want %q", dev.files, want.files)
		}
	})
}

func TestRestartTouchesNothingAndTheJournalStaysSmall(t *testing.T) {
	file, dev := filepath.Join(t.TempDir(), "journal"), &fakeDev{files: map[string]string{}}
	first := newLedger(file, dev)
	first.policy = 7
	first.rewrite()
	for i := range 5000 {
		first.put(disk(1, i%4))
	}
	first.move("/devices/1", "/devices/2")
	second, steps, moved := newLedger(file, dev), dev.steps, disk(1, 3)
	moved.path = "/devices/2"
	err := second.replay()
	if second.update(moved); err != nil || dev.steps != steps || len(second.devices) != 1 || second.policy != 7 {
		t.Errorf("%d steps, %v, policy %d, %v", dev.steps-steps, second.devices, second.policy, err)
	}
	for i := range 5000 {
		second.put(disk(1, i%4))
	}
	if info, err := os.Stat(file); err != nil || info.Size() > 64<<10 {
		t.Errorf("%+v, %v", info, err)
	}
}

func TestJournalCutShort(t *testing.T) {
	file := filepath.Join(t.TempDir(), "journal")
	head := string(appendDevice(appendFields(nil, journalMagic, "0"), disk(1, 1))) + "\x00"
	last := string(appendDevice(nil, disk(2, 1)))
	for n := range len(last) {
		if err := os.WriteFile(file, []byte(head+last[:n]), 0o600); err != nil {
			t.Fatal(err)
		}
		l := newLedger(file, &fakeDev{})
		if err := l.replay(); err != nil || strings.Join(l.below(""), " ") != "/devices/1" {
			t.Errorf("cut at %d: %v, %v", n, l.devices, err)
		}
		l.close()
	}
}
