package logd

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/daemon/writebudget"
	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/testkit/proptest"
)

func init() { _ = flag.Set("rapid.seed", "1") }

const testSize = 64 << 10

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// say logs a line as a sender with that uid.
func say(s *store, uid uint32, tag, text string) {
	s.add(sourceOf(fromSocket, uid, ""), &logwire.Entry{UID: uid, Tag: []byte(tag), Message: []byte(text)})
}

// tally counts by uid the lines that are there, and those said to be lost.
func tally(s *store) (kept, lost map[uint32]int) {
	kept, lost = map[uint32]int{}, map[uint32]int{}
	for r := range records(s.data) {
		if uid := r.fields().UID; r.kind() == loss {
			lost[uid] += int(r.count())
		} else if r.kind() == line {
			kept[uid]++
		}
	}
	return kept, lost
}

// However the others flood, with the quiet one's tag or with ever new ones.
func TestAFloodLosesOnlyItsOwnLines(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, sent := newStore(testSize), map[uint32]int{}
		for round := range 40 {
			say(s, 0, "quiet", "a line that matters")
			sent[0]++
			uid, size := rapid.Uint32Range(1, 3).Draw(t, "uid"), rapid.IntRange(0, logwire.MaxMessage).Draw(t, "size")
			tag := rapid.SampledFrom([]string{"quiet%.0s", "flood%.0s", "new%s"}).Draw(t, "tag")
			for i := range rapid.IntRange(0, 100).Draw(t, "lines") {
				say(s, uid, fmt.Sprintf(tag, fmt.Sprint(round, i)), strings.Repeat("x", size))
				sent[uid]++
			}
		}
		kept, lost := tally(s)
		for uid, n := range sent {
			if kept[uid]+lost[uid] != n || lost[0] > 0 || cap(s.data) != testSize {
				t.Fatalf("sent %v, kept %v, lost %v, in %d bytes", sent, kept, lost, cap(s.data))
			}
		}
	})
}

func TestTagsOfOneSenderAreKeptApart(t *testing.T) {
	s := newStore(testSize)
	say(s, 0, "quiet", "precious")
	for i := range 10000 {
		say(s, 0, "flood", fmt.Sprint("line ", i))
	}
	if !bytes.Contains(s.data, []byte("precious")) || !bytes.HasSuffix(s.data, []byte("line 9999")) {
		t.Error("the quiet tag's line or the flood's newest is gone")
	}
}

func TestSendersWithoutNumberStayWithinTheSize(t *testing.T) {
	s := newStore(testSize)
	for uid := range uint32(20000) {
		say(s, uid, "tag", "")
	}
	if kept, _ := tally(s); cap(s.data) != testSize || kept[19999] != 1 {
		t.Errorf("%d bytes; the newest line is there %d times", cap(s.data), kept[19999])
	}
}

func TestKernelRecordsAreTakenOnce(t *testing.T) {
	s := newStore(testSize)
	for _, n := range []uint64{0, 1, 5, 0, 1, 5, 6} {
		s.addKernel(&logwire.KernelRecord{Sequence: n})
	}
	if kept, lost := tally(s); kept[0] != 4 || lost[0] != 3 {
		t.Errorf("kept %d, lost %d", kept[0], lost[0])
	}
}

func TestKernelRecordsGetTheDate(t *testing.T) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	defer unix.Close(pair[1])
	before, s := time.Now(), newStore(testSize)
	in, err := kernelInput(pair[0], s)
	must(t, err)
	defer in.file.Close()
	var up unix.Timespec
	must(t, unix.ClockGettime(unix.CLOCK_MONOTONIC, &up))
	_, err = unix.Write(pair[1], fmt.Appendf(nil, "6,0,%d,-;hello\n", up.Nano()/1000))
	must(t, errors.Join(err, in.take()))
	got := time.Unix(0, record(s.data).fields().Time)
	if got.Before(before.Add(-time.Second)) || got.After(time.Now().Add(time.Second)) {
		t.Errorf("a record from %v is dated %v", before, got)
	}
}

func newSaver(t *testing.T, dir, bootID string, size int) (*saver, *proptest.Log) {
	log := new(proptest.Log)
	s := &saver{log: klog.New("logd", log), store: newStore(size), disk: &disk{dir: dir, bootID: bootID}}
	must(t, s.disk.open(s.store))
	return s, log
}

func onDisk(t *testing.T, dir, name string, size int) *store {
	s := newStore(size)
	_, err := load(filepath.Join(dir, name), "", s)
	must(t, err)
	return s
}

// An hour's flood, by a clock of the test's own. The power may fail after any write.
func TestWritesAreBoundedAndFair(t *testing.T) {
	const size, seconds = 256 << 10, 3600
	dir := t.TempDir()
	s, _ := newSaver(t, dir, "boot", size)
	start, sent := time.Now(), map[uint32]int{}
	var written int64
	for now := start; now.Sub(start) < seconds*time.Second; {
		say(s.store, 0, "quiet", "a line that matters")
		for range 100 {
			say(s.store, 1, "flood", strings.Repeat("x", 3000))
		}
		sent[0], sent[1] = sent[0]+1, sent[1]+100
		wait := s.wait(now)
		if now = now.Add(wait); wait > 15*time.Second {
			t.Fatalf("a line waits %v for the disk", wait)
		}
		before := s.disk.size
		if s.save(now); s.thinned && s.disk.size > before {
			written -= before
		}
		if written += s.disk.size; s.disk.size > 2*size+writebudget.Page {
			t.Fatalf("the file has %d bytes", s.disk.size)
		}
	}
	if limit := int64(2 * (writebudget.Full + seconds*writebudget.Refill)); written > limit {
		t.Errorf("%d bytes were written, over the limit of %d", written, limit)
	}
	if kept, lost := tally(onDisk(t, dir, currentFile, size)); kept[0] != sent[0] || kept[1]+lost[1] != sent[1] {
		t.Errorf("sent %v; the disk has %v, and counts %v as lost", sent, kept, lost)
	}
}

func TestATornFileKeepsItsWholeBlocks(t *testing.T) {
	dir := t.TempDir()
	s, _ := newSaver(t, dir, "boot", testSize)
	say(s.store, 0, "tag", "first")
	s.saveAll()
	whole := int(s.disk.size)
	say(s.store, 0, "tag", "second")
	s.saveAll()
	name := filepath.Join(dir, currentFile)
	data, err := os.ReadFile(name)
	must(t, err)
	for n := whole; n < len(data); n++ {
		flipped := bytes.Clone(data)
		flipped[n] ^= 0x40
		for _, damaged := range [][]byte{data[:n], flipped} {
			must(t, os.WriteFile(name, damaged, 0o600))
			if kept, _ := tally(onDisk(t, dir, currentFile, testSize)); kept[0] != 1 {
				t.Fatalf("with damage at byte %d, %d lines", n, kept[0])
			}
		}
	}
	// A restarted logd goes on from the good part.
	s, _ = newSaver(t, dir, "boot", testSize)
	say(s.store, 0, "tag", "third")
	s.saveAll()
	if kept, _ := tally(onDisk(t, dir, currentFile, testSize)); kept[0] != 2 {
		t.Errorf("%d lines after the restart", kept[0])
	}
}

func TestAFailedWriteIsMadeUpFor(t *testing.T) {
	dir := t.TempDir()
	s, log := newSaver(t, dir, "boot", testSize)
	must(t, os.RemoveAll(dir))
	for range 3 {
		say(s.store, 0, "tag", "line")
		s.save(time.Now())
	}
	log.Want(t, 1, "kept only in memory")
	must(t, os.Mkdir(dir, 0o700))
	s.save(time.Now())
	if kept, _ := tally(onDisk(t, dir, currentFile, testSize)); kept[0] != 3 {
		t.Errorf("%d lines", kept[0])
	}
}

func TestTheStoredFormatOpens(t *testing.T) {
	s := onDisk(t, "testdata", "format-1", testSize)
	var got []string
	for r := range records(s.data) {
		e := r.entry()
		got = append(got, fmt.Sprintf("%d %d %d %d %s %c/%s: %s", e.Time, e.PID, e.TID, e.UID, e.Buffer, e.Priority.Letter(), e.Tag, e.Message))
	}
	if want := "5 1 2 3 system E/tag: text|5 1 1 3 system W/tag: logd: dropped 9 lines"; strings.Join(got, "|") != want {
		t.Errorf("got %q", got)
	}
}
