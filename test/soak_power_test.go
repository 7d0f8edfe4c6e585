package test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

// A phase is a stretch of init's work, between two lines of the log.
type phase struct {
	name string
	// The phase comes in a boot, on a /data that is blank and then given to format,
	format func()
	// or else with the shell text start, after prepare has run to its end.
	prepare, start string
	begins, ends   string
	// span is how far into the phase a cut may fall. It learns the phase's length.
	span time.Duration
}

// A victim is a machine whose /data is ill-treated.
type victim struct {
	*testing.T
	*qemu.Machine
	data   string
	chance *rand.Rand
	stored string // what was acknowledged as stored
}

func newVictim(t *testing.T) *victim {
	v := &victim{T: t, data: filepath.Join(t.TempDir(), "data.img"), chance: rand.New(rand.NewPCG(*seedFlag, 0))}
	var err error
	if v.Machine, err = qemu.New(t.Context(), qemu.Options{Image: guesttest.Image(t, ""), Data: v.data, LossyDisk: *seedFlag | 1}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = v.Close() })
	return v
}

func (v *victim) check(err error) {
	v.Helper()
	if err != nil {
		v.Fatalf("with -seed %d: %v\n%s", *seedFlag, err, v.Tail(60))
	}
}

// expect runs shell text, whose output must match.
func (v *victim) expect(text, pattern string) {
	v.Helper()
	r, err := v.Machine.Run(v.Context(), "set -e; "+text)
	if err == nil && (r.Status != 0 || !regexp.MustCompile(pattern).MatchString(r.Stdout)) {
		err = fmt.Errorf("%s: got %+v, want %s", text, r, pattern)
	}
	v.check(err)
}

// bootWhole boots, and checks that /data is writable and labelled, and has lost nothing.
func (v *victim) bootWhole() {
	v.Helper()
	v.check(v.PowerOn(v.Context(), qemu.WaitBoot))
	v.expect("getenforce; getprop init.mount_error.data; getprop persist.debug.stored; getprop selinux.policy.state; restorecon -nRvF /data 2>&1",
		`\AEnforcing\n\n`+v.stored+`\n(image|trial|confirmed)\n\z`)
	v.stored = fmt.Sprint(v.chance.Uint32())
	v.expect("setprop persist.debug.stored "+v.stored, `\A\z`)
	if denials := v.Denials(); len(denials) > 0 {
		v.check(errors.New(strings.Join(denials, "\n")))
	}
}

// cut cuts the power at a random moment of a phase, and reports whether that was before its end.
func (v *victim) cut(p *phase) bool {
	v.Helper()
	ctx, from := v.Context(), 0
	if p.format != nil {
		if v.Running() {
			v.check(v.CutPower())
		}
		size := must(os.Stat(v.data)).Size()
		v.check(errors.Join(os.Truncate(v.data, 0), os.Truncate(v.data, size)))
		p.format()
		v.check(v.PowerOn(ctx, qemu.WaitNone))
		v.stored = ""
	} else {
		v.expect(p.prepare, "")
		from = len(v.Log())
		go func() { _, _ = v.Machine.Run(ctx, p.start) }() // the cut ends it
	}
	_, from, err := v.WaitLog(ctx, from, regexp.MustCompile(p.begins).MatchString)
	v.check(err)
	began := time.Now()
	moment, cancel := context.WithTimeout(ctx, time.Duration(v.chance.Int64N(int64(p.span))))
	defer cancel()
	ends := regexp.MustCompile(p.ends).MatchString
	if _, _, err = v.WaitLog(moment, from, ends); err == nil {
		p.span = time.Since(began) + time.Millisecond
	} else {
		p.span += p.span / 2
	}
	_ = v.CutPower() // a shutdown may have beaten us to it
	return !slices.ContainsFunc(v.Log()[from:], ends)
}

// formatUnlabelled fills /data with files that have no labels, as another system would.
func (v *victim) formatUnlabelled() {
	dir := v.TempDir()
	for i := range 1000 {
		v.check(os.MkdirAll(fmt.Sprintf("%s/misc/%d/%d", dir, i/50, i), 0o755))
	}
	v.tool("mke2fs", "-qFt", "ext4", "-d", dir, v.data, "100M")
}

func (v *victim) tool(name string, args ...string) {
	v.Helper()
	if said, err := exec.Command(must(hosttool.Find(name)), args...).CombinedOutput(); err != nil {
		v.check(fmt.Errorf("%s: %w\n%s", name, err, said))
	}
}

func TestSoakPowerCuts(t *testing.T) {
	t.Parallel()
	v := newVictim(t)
	phases := []*phase{{
		name: "first boot", span: time.Second, format: func() {},
		begins: "is blank: formatting", ends: `action \(sys.boot_completed=1\)`,
	}, {
		name: "relabelling", span: 300 * time.Millisecond,
		format: v.formatUnlabelled,
		begins: `action \(post-fs-data\)`, ends: `Command 'restorecon.* /data'`,
	}, {
		name: "a policy update", span: time.Second,
		prepare: "cd /data/security/current; cp /vendor/etc/selinux/precompiled_sepolicy sepolicy; (cat /system/etc/selinux/plat_file_contexts; echo \\# $RANDOM) >file_contexts; sync",
		start:   "echo update begins >/dev/kmsg; setprop selinux.reload_policy 1; echo update ends >/dev/kmsg",
		begins:  "update begins", ends: "update ends",
	}, {
		name: "a shutdown", span: 300 * time.Millisecond,
		prepare: "seq 100000 >/data/local/tmp/unsynced", start: "reboot -p",
		begins: "sys.powerctl", ends: "reboot: Power down",
	}}
	rounds := amount(1, 8)
	for _, p := range phases {
		hits := 0
		for tries := 0; hits < rounds; tries++ {
			if tries > 10+3*rounds {
				t.Fatalf("only %d of %d cuts fell into %s", hits, tries, p.name)
			}
			if v.cut(p) {
				hits++
			}
			v.bootWhole()
		}
		t.Logf("%d cuts in %s", hits, p.name)
	}
	v.check(v.PowerOff(t.Context()))
	v.tool("e2fsck", "-fn", v.data)
}

// TestSoakCorruptData writes noise over blocks of /data that are in use. Whatever
// becomes of /data, the system must boot, serve properties and shut down.
func TestSoakCorruptData(t *testing.T) {
	if !*soakFlag {
		t.Skip("needs -soak; data.txtar has the short form")
	}
	t.Parallel()
	v := newVictim(t)
	v.bootWhole()
	v.check(v.PowerOff(t.Context()))
	const block = 1024
	clean := must(os.ReadFile(v.data))
	var used []int
	for at := 0; at+block <= len(clean); at += block {
		if slices.Max(clean[at:at+block]) != 0 {
			used = append(used, at)
		}
	}
	for round := range 10 {
		data := slices.Clone(clean)
		for range 1 + round*len(used)/40 {
			for i, at := 0, used[v.chance.IntN(len(used))]; i < block; i++ {
				data[at+i] = byte(v.chance.Uint32())
			}
		}
		v.check(errors.Join(os.WriteFile(v.data, data, 0o600), v.PowerOn(t.Context(), qemu.WaitBoot)))
		v.expect("setprop debug.x 1; getprop debug.x; getenforce", `\A1\nEnforcing\n\z`)
		v.check(v.PowerOff(t.Context()))
		if slices.ContainsFunc(v.Log(), regexp.MustCompile("contained a panic").MatchString) {
			v.check(errors.New("init panicked"))
		}
	}
}
