package policyupdate

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/seinit/seinit/pkg/tree"
)

func (d *device) expectWaiting(want string) {
	d.t.Helper()
	if got := d.props["waiting"]; got != want {
		d.t.Errorf("it waits for %q, want %q", got, want)
	}
}

// confirmedDevice returns a device on which each of the editions has been confirmed in turn.
func confirmedDevice(t *testing.T, editions ...int) *device {
	d := newDevice(t, 0)
	for _, n := range editions {
		d.update(n)
		_ = d.Request(ConfirmProperty, "1")
	}
	return d
}

// fail ends so many boots with a critical failure, each after it has looked healthy.
func (d *device) fail(boots int) {
	for range boots {
		d.settle()
		d.BootFailed("pump died")
		d.boot()
	}
}

func TestACompletedBootConfirmsNothing(t *testing.T) {
	d := confirmedDevice(t, 1)
	d.update(2)
	d.expectWaiting("the next boot")
	d.boot()
	d.booted = true
	d.trial.Waiting("30s of health")
	d.expectWaiting("30s of health")
	d.expect(2, "trial 2")
	d.boot()
	d.expect(1, "confirmed 1 rolled-back the last boot ended while the trial waited for 30s of health")

	d.settle()
	d.update(2)
	d.boot()
	d.trial.Lost("pump died")
	d.BootFailed("pump died")
	d.boot()
	d.expect(1, "confirmed 1 rolled-back the trial ended: pump died")
	d.fail(2) // the trial's failure is not held against the good update
	d.expect(1, "confirmed 1 loaded")
}

func TestAVerdictIsForOneUpdate(t *testing.T) {
	d := newDevice(t, 0)
	d.update(1)
	d.boot()
	d.booted = true
	stale := d.trial
	if d.update(2); d.trial != nil {
		t.Error("the replaced update is still watched")
	}
	stale.Passed()
	d.expect(2, "trial 2 loaded")
	d.boot()
	if _ = d.Request(ConfirmProperty, "1"); d.trial != nil {
		t.Error("the confirmed update is still watched")
	}
	d.expectWaiting("")
}

func TestAnUpdateTakenDuringABootIsWatched(t *testing.T) {
	d := newDevice(t, 0)
	d.boot()
	if d.update(1); d.trial == nil {
		t.Fatal("nothing would end this boot if it hung")
	}
	d.settle()
	d.expect(1, "trial 1 loaded")
	d.expectWaiting("the next boot")
}

func TestThreeFailedBootsDemote(t *testing.T) {
	d := confirmedDevice(t, 1, 2, 3)
	d.fail(2)
	d.expect(3, "confirmed 3 loaded")
	d.fail(1)
	d.expect(2, "confirmed 2 rolled-back 3 boots in a row failed: pump died")
	_ = d.Request(ReloadProperty, "1") // as Android 4.3's init.rc does
	d.expect(2, "confirmed 2 refused a boot failed under this update")
	d.fail(2)
	d.expect(2, "confirmed 2 loaded")
	d.fail(1)
	d.expect(0, "image 0 rolled-back 3 boots in a row failed")
	d.fail(4)
	d.expect(0, "image 0")
}

func TestOnlyAnUnbrokenRowDemotes(t *testing.T) {
	d := confirmedDevice(t, 1, 2)
	for range 4 {
		d.boot() // after a power cut
	}
	d.fail(2)
	d.boot()
	d.fail(2)
	d.expect(2, "confirmed 2 loaded")
	// A new update does not inherit the count.
	d.settle()
	d.update(3)
	_ = d.Request(ConfirmProperty, "1")
	d.fail(2)
	d.expect(3, "confirmed 3 loaded")
}

// Each store is what a power cut leaves between two steps of a confirmation or a demotion.
func TestPowerCutBetweenRenames(t *testing.T) {
	d := confirmedDevice(t, 1)
	for _, c := range []struct {
		files  map[slot]int
		want   int
		status string
	}{
		{map[slot]int{previous: 1, trying: 2}, 1, "confirmed 1 rolled-back"},
		{map[slot]int{previous: 1, pending: 2}, 2, "trial 2 loaded"},
		{map[slot]int{previous: 1, failed: 2, failedBoots(3): 0}, 1, "confirmed 1 rolled-back 3 boots"},
		{map[slot]int{previous: 1, failed: 2}, 1, "confirmed 1 loaded"},
	} {
		must(t, os.RemoveAll(d.root.Path(storeDir)))
		for name, n := range c.files {
			files := sign(t, n, edition(t, n))
			files[imageFile] = []byte(d.image.id)
			d.write(storeDir+"/"+string(name), pack(files))
		}
		d.boot()
		d.expect(c.want, c.status)
		d.boot()
		d.expect(1, "confirmed 1")
	}
}

// The sample is a tiny image with the store that release 000c552 wrote on it,
// which confirmed version 1, gave up 2, and took 3.
func TestStoreOfTheFirstRelease(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/first-release")))
	root, err := tree.Open(dir)
	must(t, err)
	d := &device{t: t, root: root}
	expect := func(n int, status string) {
		t.Helper()
		edition := fmt.Sprint("edition_", n)
		contexts, _ := root.ReadText(root.ContextFiles("file_contexts")[0])
		got := d.props["state"] + " " + d.props["version"] + " " + d.props["result"]
		if got != status || !bytes.Contains(d.policy, []byte(edition)) || !strings.Contains(contexts, edition) {
			t.Errorf("got %q, %q and contexts %q; want %q and %s", got, d.props["error"], contexts, status, edition)
		}
	}
	d.boot()
	expect(3, "trial 3 loaded")
	s, err := openStore(root)
	must(t, err)
	defer s.Close()
	if b, _, err := s.load(failed, d.image.trust); err != nil || b.Version != 2 {
		t.Errorf("the update that was given up: %v, %v", b, err)
	}
	d.settle()
	expect(3, "confirmed 3 confirmed")
	d.fail(failureLimit)
	expect(1, "confirmed 1 rolled-back")
}
