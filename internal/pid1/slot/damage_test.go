package slot

import (
	"errors"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/format/traits"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/testkit/keytest"
)

// A device is two slots of plain files, and runs slot a.
type device struct {
	*Running
	t     *testing.T
	state slots.State
}

func (d device) check(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

// fill signs a system with that text in it. With nil traits it is one of the release cfd7a4a.
func (d device) fill(dir, text string, has traits.Set) {
	const size = 3 << 20
	file, err := os.Create(dir + "system")
	d.check(err)
	defer file.Close()
	_, err = file.WriteAt([]byte(text), 1<<20-9) // across the end of what is searched at once
	d.check(errors.Join(err, file.Truncate(size)))
	v := avb.VBMeta{Trees: []avb.Tree{avb.NewTree("system", size, nil)}}
	if has != nil {
		v.Properties = []avb.Property{has.Property()}
	}
	v.Trees[0].Digest, err = v.Trees[0].Write(file)
	d.check(err)
	signed, err := v.Encode(keytest.Own())
	d.check(errors.Join(err, os.WriteFile(dir+"vbmeta", signed, 0o644)))
}

func (d device) spoil(name string, at int64) {
	file, err := os.OpenFile(name, os.O_RDWR, 0)
	d.check(err)
	_, err = file.WriteAt([]byte("worn"), at)
	d.check(errors.Join(err, file.Close()))
}

func TestWhichSlotFollowsAFailure(t *testing.T) {
	locked := traits.Set{traits.Release}
	worn := func(d device) { d.spoil(d.runningDir+"system", 5000) }
	note := func(slot slots.Slot, stage slots.Stage) func(device) {
		return func(d device) { worn(d); d.check(d.state.Leave(slots.Note{Slot: slot, Stage: stage})) }
	}
	other := func(text string, has traits.Set) func(device) {
		return func(d device) { worn(d); d.fill(d.idleDir, text, has) }
	}
	for name, c := range map[string]struct {
		story func(device)
		want  slots.Slot
	}{
		"no damage":                 {func(device) {}, slots.A},
		"as flashed":                {worn, slots.B},
		"a worn vbmeta":             {func(d device) { d.spoil(d.runningDir+"vbmeta", 700) }, slots.B},
		"updated from the other":    {note(slots.A, slots.Tried), slots.B},
		"the other was rolled back": {note(slots.B, slots.Failed), slots.A},
		"the other's trial was cut": {note(slots.B, slots.Tried), slots.A},
		"the other is untried":      {note(slots.B, slots.Written), slots.A},
		"the note is torn":          {func(d device) { worn(d); d.spoil(d.stateNode, 0x600*slots.SectorSize) }, slots.A},
		"both are worn":             {func(d device) { worn(d); d.spoil(d.idleDir+"system", 9) }, slots.A},
		"the other is a debug one":  {other("", traits.Set{}), slots.A},
		"an old debug one":          {other("ro.build.type=userdebug\nro.debuggable=1\n", nil), slots.A},
		"an old release":            {other("ro.build.type=user\nro.debuggable=0\n", nil), slots.B},
	} {
		t.Run(name, func(t *testing.T) {
			r := &Running{log: klog.New("init", io.Discard), name: slots.A, stateNode: t.TempDir() + "/state", runningDir: t.TempDir() + "/", idleDir: t.TempDir() + "/"}
			file, err := os.Create(r.stateNode)
			d := device{r, t, slots.State{Storage: file}}
			d.check(errors.Join(err, file.Truncate(1<<20)))
			defer file.Close()
			d.fill(r.runningDir, "", locked)
			d.fill(r.idleDir, "", locked)
			c.story(d)
			r.Failed("a fatal error")
			if got, note := d.state.Confirmed(), d.state.Note(); got != c.want || got == slots.B && (note.Stage != slots.Failed || strings.Contains(note.Text, "fatal")) {
				t.Errorf("the next boot starts slot %s, with the note %+v", got, note)
			}
		})
	}
}
