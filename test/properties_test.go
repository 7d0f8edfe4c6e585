package test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/proptest"
	"github.com/seinit/seinit/qemu"
)

var (
	cutsFlag    = flag.Int("property-cuts", 4, "how often TestPropertiesSurvivePowerCuts cuts the power")
	cutSeedFlag = flag.Uint64("property-seed", 1, "the seed of the moments at which it does")
)

func TestPropertiesOn32Bits(t *testing.T) {
	t.Parallel()
	guesttest.Script(t, "testdata/properties.txtar", "qemu-arm")
}

// Each round checks what the ones before were promised. Counters are rewritten by
// several clients at once, and each round's are new, so the file keeps growing.
//
// A round is a new QEMU on the disk that the last one left. It resumes a boot that
// has not yet touched /data, which costs a fraction of a whole one.
func TestPropertiesSurvivePowerCuts(t *testing.T) {
	t.Parallel()
	opts := qemu.Options{Image: guesttest.Image(t, "")}
	opts.Image.Overlays = []string{propertyProbe(t)}
	opts.LossyDisk = *cutSeedFlag | 1
	opts.Args = []string{"-incoming", "exec:cat " + qemu.Quote(saveEarlyBoot(t, opts))}
	m, err := qemu.New(t.Context(), opts)
	machineOK(t, m, err)
	defer m.Close()

	random := rand.New(rand.NewPCG(*cutSeedFlag, 0))
	promised, total := map[string]int{}, 0
	for cuts := 0; cuts <= *cutsFlag; cuts++ {
		machineOK(t, m, m.PowerOn(t.Context(), qemu.WaitNone))
		machineOK(t, m, m.Type(t.Context(), fmt.Sprintf("%d %d\n", cuts, 1+random.IntN(4))))
		left := 1 + random.IntN(20)
		_, _, err := m.WaitLog(t.Context(), 0, func(line string) bool {
			if strings.HasPrefix(line, "acknowledged ") {
				left--
			}
			return left <= 0
		})
		machineOK(t, m, err)
		// The delay moves the cut through the stages of the next write.
		time.Sleep(time.Duration(random.IntN(30_000)) * time.Microsecond)
		machineOK(t, m, m.CutPower())

		acknowledged := checkPromises(t, m.Log(), promised)
		if t.Failed() {
			t.Fatalf("after %d cuts of seed %d:\n%s", cuts, *cutSeedFlag, m.Tail(60))
		}
		t.Logf("%d cuts lost none of %d acknowledged sets", cuts, total)
		total += acknowledged
	}
}

func machineOK(t *testing.T, m *qemu.Machine, err error) {
	t.Helper()
	if err != nil && m != nil {
		t.Fatalf("%v\n%s", err, m.Tail(40))
	} else if err != nil {
		t.Fatal(err)
	}
}

// propertyProbe returns an overlay that holds the probe, and that stops the boot
// short of /data until the probe lets it go on.
func propertyProbe(t *testing.T) string {
	dir := t.TempDir()
	build := exec.CommandContext(t.Context(), "go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s",
		"-o", filepath.Join(dir, "system/bin/propprobe"), "../internal/testkit/guestprobe/property")
	build.Env = append(os.Environ(), "GOOS=linux", "GOARCH=arm64", "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	proptest.Write(t, dir, map[string]string{"/system/etc/init/gate.rc": "on early-fs\n    wait_for_prop debug.proceed 1\n"})
	return dir
}

// saveEarlyBoot returns a file with the state of a machine that waits at the probe's prompt.
func saveEarlyBoot(t *testing.T, opts qemu.Options) string {
	opts.Wait = qemu.WaitNone
	m, err := qemu.Boot(t.Context(), opts)
	machineOK(t, m, err)
	defer m.Close()
	machineOK(t, m, m.Type(t.Context(), "propprobe count persist.debug.cut\n"))
	_, _, err = m.WaitLog(t.Context(), 0, func(line string) bool { return strings.HasPrefix(line, "count #") })
	machineOK(t, m, err)

	file := filepath.Join(t.TempDir(), "state")
	ctx, cancel := qemu.WithTimeout(t.Context(), qemu.DefaultTimeout)
	defer cancel()
	// The file appears once it is whole.
	_, err = m.Monitor(ctx, "migrate -d "+strconv.Quote(fmt.Sprintf("exec:cat >%[1]s.part && mv %[1]s.part %[1]s", qemu.Quote(file))))
	for status := ""; err == nil; time.Sleep(50 * time.Millisecond) {
		if _, absent := os.Stat(file); absent == nil && strings.Contains(status, "status: completed") {
			return file
		}
		if status, err = m.Monitor(ctx, "info migrate"); strings.Contains(status, "status: failed") {
			t.Fatal(status)
		}
	}
	t.Fatalf("saving the machine: %v", err)
	return ""
}

var counterLine = regexp.MustCompile(`^(stored|acknowledged) (\S+) (\d+)\.$`)

// checkPromises wants each counter in a round's log at least where it was promised.
// It may be further, since a cut also loses acknowledgements that were on their way.
// It adds the round's own promises, and returns their number.
func checkPromises(t *testing.T, log []string, promised map[string]int) (count int) {
	counters := map[string]int{}
	for _, line := range log {
		if found := counterLine.FindStringSubmatch(line); found != nil {
			counters[found[2]], _ = strconv.Atoi(found[3])
			if found[1] == "acknowledged" {
				count++
			}
		} else if strings.Contains(line, "persistent_properties") || qemu.IsDenial(line) {
			t.Error(line)
		}
	}
	for name, want := range promised {
		if counters[name] < want {
			t.Errorf("%s was acknowledged at %d, and is %d", name, want, counters[name])
		}
	}
	maps.Copy(promised, counters)
	return count
}
