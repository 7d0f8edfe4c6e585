package auditd

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/daemon/writebudget"
	"github.com/seinit/seinit/internal/format/logwire"
)

func denial(serial int) record {
	return record{unix.AUDIT_AVC, fmt.Sprintf("audit(1.000:%d): avc:  denied  { read } for %s", serial, strings.Repeat("x", 200))}
}

func contents(dir, name string) string {
	text, _ := os.ReadFile(dir + "/" + name)
	return string(text)
}

func mustFlush(t interface{ Fatal(...any) }, f *logFile) {
	if err := f.flush(time.Now()); err != nil {
		t.Fatal(err)
	}
}

// However often auditd restarts and is offered old records again, the two files
// hold the newest records once each, and every gap is reported once.
func TestRestartsAndRotation(t *testing.T) {
	const maxSize = 4096
	base := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, _ := os.MkdirTemp(base, "")
		f := openLog(dir, "b", maxSize)
		var sent []int
		var serial, reported int
		for _, step := range rapid.SliceOfN(rapid.IntRange(0, 9), 20, 40).Draw(t, "steps") {
			if step == 0 {
				mustFlush(t, f)
				f = openLog(dir, "b", maxSize)
				for _, old := range sent {
					f.add(time.Now(), denial(old))
				}
			}
			serial += 1 + step/8*100
			sent = append(sent, serial)
			if f.add(time.Now(), denial(serial)); step == 1 {
				reported += int(f.addLosses(0))
			}
			if f.full() {
				mustFlush(t, f)
			}
		}
		reported += int(f.addLosses(0))
		mustFlush(t, f)
		if want := serial - len(sent); reported != want {
			t.Fatalf("%d reported lost, want %d", reported, want)
		}
		older, newer := contents(dir, "audit.old"), contents(dir, "audit.log")
		if len(older) > maxSize || len(newer) > maxSize || len(older) < maxSize/2 {
			t.Fatalf("sizes %d and %d", len(older), len(newer))
		}
		kept := regexp.MustCompile(`(?m)^type=AVC msg=audit\(1.000:(\d+)`).FindAllStringSubmatch(older+newer, -1)
		for i, m := range kept {
			if want := sent[len(sent)-len(kept)+i]; m[1] != strconv.Itoa(want) {
				t.Fatalf("record %d has the serial %s, want %d", i, m[1], want)
			}
		}
	})
}

func TestLosses(t *testing.T) {
	f := openLog(t.TempDir(), "b", 1<<20)
	for _, serial := range []int{1, 3, 3, 2, 6} {
		f.add(time.Now(), denial(serial))
	}
	if first, again, dropped := f.addLosses(1), f.addLosses(2), f.addLosses(9); first != 2 || again != 0 || dropped != 7 {
		t.Errorf("got %d, %d and %d; want 2, 0 and 7", first, again, dropped)
	}
}

func TestNewBootAfterATornLine(t *testing.T) {
	dir := t.TempDir()
	old := "type=DAEMON_START msg=audit(1.000:0): op=start boot=a serial=7 gaps=0 lost=0\ntype=AVC msg=audit(1.0"
	if err := os.WriteFile(dir+"/audit.log", []byte(old), 0o640); err != nil {
		t.Fatal(err)
	}
	f := openLog(dir, "b", 1<<20)
	f.add(time.Now(), record{unix.AUDIT_USER_AVC, "audit(1.000:1): a\ntype=AVC \x1b"})
	mustFlush(t, f)
	want := `^\ntype=DAEMON_START .* boot=b serial=0 .*\ntype=USER_AVC msg=audit\(1.000:1\): a\\x0atype=AVC \\x1b\n$`
	if got := strings.TrimPrefix(contents(dir, "audit.log"), old); !regexp.MustCompile(want).MatchString(got) {
		t.Errorf("got %q", got)
	}
}

func TestAFailedFlushLosesNothing(t *testing.T) {
	dir := t.TempDir() + "/later"
	f := openLog(dir, "b", 1<<20)
	f.add(time.Now(), denial(1))
	if f.flush(time.Now()) == nil || os.Mkdir(dir, 0o755) != nil {
		t.Fatal("flushed to a folder that is absent")
	}
	if mustFlush(t, f); strings.Count(contents(dir, "audit.log"), "denied") != 1 {
		t.Errorf("got %q", contents(dir, "audit.log"))
	}
}

func TestOnlyTheKernelsLinesAreRecords(t *testing.T) {
	parseKmsg := func(entry string) (record, bool) {
		k, _ := logwire.ParseKernel([]byte(entry))
		return fromKernelLog(k)
	}
	const message = ",9,12,-;audit: type=1400 audit(1.5:42): avc: x\n SUBSYSTEM=y\n"
	if r, ok := parseKmsg("5" + message); !ok || r != (record{1400, "audit(1.5:42): avc: x"}) || r.serial() != 42 {
		t.Errorf("got %+v, %v", r, ok)
	}
	for _, entry := range []string{"8" + message, "28" + message, "4,9,12,-;audit: audit_lost=1\n"} {
		if r, ok := parseKmsg(entry); ok {
			t.Errorf("%q gave %+v", entry, r)
		}
	}
}

// flood offers records for an hour by a clock of its own, and writes when auditd would.
func flood(t *testing.T, every time.Duration, text func(n int) string) (log string, sent, writes int) {
	dir := t.TempDir()
	f, start := openLog(dir, "b", 1<<30), time.Now()
	for now := start; now.Sub(start) < time.Hour; now = now.Add(every) {
		sent++
		f.add(now, record{unix.AUDIT_AVC, fmt.Sprintf("audit(1.000:%d): avc:  denied  %s", sent, text(sent))})
		if wait, waits := f.pacer.wait(now); waits && wait <= 0 {
			if writes++; f.flush(now) != nil {
				t.Fatal("cannot write")
			}
		}
	}
	mustFlush(t, f)
	log = contents(dir, "audit.log")
	counted := strings.Count(log, "type=AVC ")
	for _, m := range regexp.MustCompile(`op=(?:folded|lost) records=(\d+)`).FindAllStringSubmatch(log, -1) {
		n, _ := strconv.Atoi(m[1])
		counted += n
	}
	const bound = writebudget.Full + 3600*writebudget.Refill + 2*writebudget.Page
	if counted != sent || len(log) > bound || writes*writebudget.Page > bound {
		t.Errorf("%d of %d records are accounted for, in %d bytes and %d writes", counted, sent, len(log), writes)
	}
	if again := openLog(dir, "b", 1<<30); again.serial != uint32(sent) || again.gaps != 0 {
		t.Errorf("a restart finds %+v", again.tally)
	}
	return log, sent, writes
}

func packet(n int) string {
	return fmt.Sprintf("{ recv } for  pid=%d saddr=192.0.2.%d src=%[1]d daddr=192.0.2.1 dest=%[1]d netif=eth0 scontext=u:r:web:s0 tcontext=u:object_r:closed_packet:s0 tclass=packet permissive=0", n, n%256)
}

func TestADenialASecondIsKeptInAWriteAMinute(t *testing.T) {
	if log, sent, writes := flood(t, time.Second, packet); writes > 66 || strings.Count(log, "type=AVC ") != sent {
		t.Errorf("%d writes, and %d of %d records", writes, strings.Count(log, "type=AVC "), sent)
	}
}

func TestAFloodIsFoldedAndHidesNothingNew(t *testing.T) {
	files := func(n int) string {
		return fmt.Sprintf(`{ read } for  name="%d" scontext=u:r:a:s0 tcontext=u:object_r:b:s0 tclass=file`, n)
	}
	for _, noise := range []func(int) string{packet, files} {
		log, sent, _ := flood(t, 50*time.Millisecond, func(n int) string {
			if n%1000 == 0 {
				return fmt.Sprintf("{ write } for  scontext=u:r:rare%d:s0 tcontext=u:object_r:b:s0 tclass=file", n)
			}
			return noise(n)
		})
		if rare := strings.Count(log, "u:r:rare"); rare != sent/1000 || !strings.Contains(log, "op=folded") || strings.Contains(log, "op=lost") {
			t.Errorf("%d of %d rare records were kept", rare, sent/1000)
		}
	}
}

func TestAFloodOfNewRulesIsBoundedToo(t *testing.T) {
	log, _, _ := flood(t, 50*time.Millisecond, func(n int) string { return fmt.Sprintf("{ read } for  scontext=u:r:a%d:s0 tclass=file", n) })
	if !strings.Contains(log, "op=lost") {
		t.Error("nothing counts as lost")
	}
}
