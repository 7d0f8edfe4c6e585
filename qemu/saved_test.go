package qemu

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/board"
)

const blockSize = 64 << 10 // of hosttool.EachBlock

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// scribble writes a few runs of noise or of zeros into a file of a given size.
func scribble(t *testing.T, path string, size int, r *rand.Rand) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	check(t, err, f.Truncate(int64(size)))
	defer f.Close()
	for range 4 {
		at := r.IntN(size)
		_, err := f.WriteAt(bytes.Repeat([]byte{byte(r.IntN(3))}, min(size-at, 1+r.IntN(3*blockSize))), int64(at))
		check(t, err)
	}
}

func TestChangesTurnTheOldDiskIntoTheNew(t *testing.T) {
	for seed := range uint64(50) {
		r, dir := rand.New(rand.NewPCG(seed, 0)), t.TempDir()
		booted, other, size := dir+"/booted", dir+"/other", 512*(1+r.IntN(1000))
		scribble(t, booted, size, r)
		old, err := os.ReadFile(booted)
		before, baseErr := newBaseline([]string{booted})
		check(t, err, baseErr, os.WriteFile(other, old, 0o600))
		scribble(t, booted, size, r)
		changes, err := before.changes()
		check(t, err, applyChanges([]string{other}, changes))
		want, _ := os.ReadFile(booted)
		if got, _ := os.ReadFile(other); !bytes.Equal(got, want) {
			t.Fatalf("seed %d: the disks differ", seed)
		}
	}
}

func TestAnyDamageToASavedMachineIsFound(t *testing.T) {
	memory, err := os.Create(filepath.Join(t.TempDir(), "ram"))
	check(t, err, memory.Truncate(4*blockSize))
	defer memory.Close()
	_, err = memory.WriteAt([]byte("kernel"), blockSize)
	check(t, err)
	saved := &savedMachine{QEMU: "7.2", Console: []byte("log"), Devices: []byte("state"), Disks: []change{{0, 512, []byte("data")}}}
	flip := func(at int) func([]byte) []byte { return func(b []byte) []byte { b[at%len(b)] ^= 1; return b } }
	for _, file := range []string{memoryFile, recordFile} {
		for name, damage := range map[string]func([]byte) []byte{
			"none": func(b []byte) []byte { return b }, "a bit in a hole": flip(3), "a bit": flip(blockSize + 100),
			"cut": func(b []byte) []byte { return b[:len(b)/2] }, "empty": func([]byte) []byte { return nil },
			"zeroed": func(b []byte) []byte { clear(b); return b }, "shifted": func(b []byte) []byte { return append(b[len(b)/4:], b[:len(b)/4]...) },
		} {
			dir := t.TempDir()
			check(t, saved.write(dir, memory))
			data, err := os.ReadFile(filepath.Join(dir, file))
			check(t, err, os.WriteFile(filepath.Join(dir, file), damage(data), 0o600))
			got, f, err := readSaved(dir)
			if f.Close(); (err == nil) != (name == "none") || err == nil && !reflect.DeepEqual(got, saved) {
				t.Errorf("%s, %s: %+v, %v", file, name, got, err)
			}
		}
	}
}

func TestWhatASavedMachineIsNamedBy(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PATH", dir)
	write := func(name, text string) string {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o700))
		return filepath.Join(dir, name)
	}
	kernel, data := write("kernel", "1"), write("data", "1")
	write("qemu-system-aarch64", "1")
	name := func(edit func(*Machine)) string {
		b := &board.Board{Arch: "arm64", QEMU: board.QEMU{Machine: "virt", Disk: board.DiskVirtioMMIO}}
		m := &Machine{
			opts:  Options{Data: data, Disks: []string{data}, Forward: []Forward{{1, 80}}},
			image: &image.Image{Board: b, Kernel: kernel}, disk: &disk{dir: t.TempDir(), path: t.TempDir(), extents: []extent{{"disk", 1}}},
		}
		if edit(m); !m.mayResume() {
			return ""
		}
		return m.savedName()
	}
	first := name(func(*Machine) {})
	if first == "" {
		t.Skip("this host runs the guest under KVM, and so saves none")
	}
	if name(func(m *Machine) {
		m.opts.Data, m.opts.Disks[0], m.opts.Forward[0].Host = write("a", "1"), write("b", "1"), 2
	}) != first {
		t.Error("the host's names of files and ports count")
	}
	for what, edit := range map[string]func(*Machine){
		"--cold": func(m *Machine) { m.opts.Cold = true }, "--online": func(m *Machine) { m.opts.Online = true },
		"--qemu": func(m *Machine) { m.opts.Args = []string{"-S"} }, "--android": func(m *Machine) { m.opts.Image.Android = "tree" },
		"a lossy disk": func(m *Machine) { m.opts.LossyDisk = 1 }, "Corrupt": func(m *Machine) { m.disk.changed = true },
		"another machine": func(m *Machine) { m.image.Board.QEMU.Machine = "raspi3b" }, "a device as a disk": func(m *Machine) { m.opts.Disks[0] = os.DevNull },
	} {
		if name(edit) != "" {
			t.Errorf("a machine with %s is resumed", what)
		}
	}
	for what, edit := range map[string]func(*Machine){
		"--append": func(m *Machine) { m.opts.Append = "x" }, "--memory": func(m *Machine) { m.opts.MemoryMiB = 300 },
		"--data": func(m *Machine) { m.opts.Data = write("a", "2") }, "--disk": func(m *Machine) { m.opts.Disks[0] = write("b", "2") },
		"--disk-size": func(m *Machine) { m.disk.extents[0].size++ }, "--net": func(m *Machine) { m.opts.Forward, m.opts.Net = nil, true },
		"--adb": func(m *Machine) { m.opts.ADBOverTCP = true }, "plug": func(m *Machine) { m.opts.Hotplug = true },
		"the processor": func(m *Machine) { m.image.Board.QEMU.CPU = "max" },
	} {
		if got := name(edit); got == first || got == "" {
			t.Errorf("with another %s, the name is %q", what, got)
		}
	}
	for _, file := range []string{"kernel", "qemu-system-aarch64"} {
		check(t, os.Chtimes(filepath.Join(dir, file), time.Time{}, time.Unix(1, 0)))
		if before := first; before == func() string { first = name(func(*Machine) {}); return first }() {
			t.Errorf("a new %s does not count", file)
		}
	}
}
