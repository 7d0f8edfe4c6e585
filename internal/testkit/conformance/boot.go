package conformance

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/qemu"
)

// A Boot is one run of one init.
type Boot struct {
	Release int
	// Scenarios must have exactly one Ending among them.
	Scenarios []*Scenario
	// Firmware, if set, is the tree whose init runs instead of ours.
	Firmware fstree.Tree

	Image   image.Options
	Dir     string // holds stage.txtar
	Probe   string // the judge, built for the guest
	Console io.Writer
}

// debianRelease has a kernel with the version 1 control groups that Android needs, as a phone's has.
const debianRelease = "bookworm"

// kernelArguments include some that scenarios look for.
const kernelArguments = " loglevel=7 printk.time=1 panic=-1 androidboot.hardware=stage androidboot.slot_suffix=_a" +
	" androidboot.init_fatal_reboot_target=elsewhere androidboot.console=ttyAMA0"

// Run returns the answers.
func (b Boot) Run(ctx context.Context) (Answers, error) {
	work, err := os.MkdirTemp("", "seinit-conformance-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(work)
	b.Image.Debian = debianRelease
	img, err := image.BuildComposed(ctx, b.Image, image.Composition{
		Loaded: []string{"dm-mod", "loop", "lzo-rle", "zram", "overlay", "quota_v2", "evdev", "uinput", "binder_linux"},
		Spare:  []string{"dummy", "softdog"},
		Compose: func(t fstree.Tree) error {
			if err := (&stage{Boot: b, Tree: t, work: work}).compose(ctx); err != nil {
				return err
			}
			// The probe stretches its deadlines as the host does.
			_, err := t.Add("/system/etc/judge.timeout", fstree.File(0o644, []byte(qemu.Scale(12*time.Second).String())))
			return err
		},
	})
	if err != nil {
		return nil, err
	}
	disks := filepath.Join(work, "disks")
	if err := writeDisks(ctx, disks, b.Scenarios); err != nil {
		return nil, err
	}
	m, err := qemu.Boot(ctx, qemu.Options{
		Prepared: &qemu.Prepared{Kernel: img.Kernel, Ramdisk: img.Ramdisk, Disk: img.Disk, Cmdline: img.Cmdline + kernelArguments},
		Disks:    []string{disks}, Wait: qemu.WaitNone, Console: b.Console,
	})
	if err != nil {
		return nil, err
	}
	defer m.Close()
	if err := follow(ctx, m); err != nil {
		return nil, fmt.Errorf("%w\n%s", err, m.Tail(30))
	}
	return b.answers(m.Log()), nil
}

// follow waits for the machine to stop, for as long as the probe keeps talking.
func follow(ctx context.Context, m *qemu.Machine) error {
	for from, line := 0, ""; !strings.HasSuffix(line, "judge: ending"); from++ {
		var err error
		if line, from, err = m.WaitLog(ctx, from, func(line string) bool { return strings.Contains(line, "] judge: ") }); err != nil {
			return err
		}
	}
	ctx, cancel := qemu.WithTimeout(ctx, 40*time.Second)
	defer cancel()
	_, _ = m.WaitStop(ctx) // an ending that fails shows in its answer
	return nil
}

var (
	answerLine = regexp.MustCompile(`\] judge: (\S+) (\d+) (.*)$`)
	// The probe does not outlive an ending, so its scenario writes to the kernel's log.
	endingLine = regexp.MustCompile(`\] (?:last words|reboot): (.*)$`)
)

func (b Boot) answers(log []string) Answers {
	answers, steps := Answers{}, map[string][]*Step{}
	var ending *Scenario
	for _, s := range b.Scenarios {
		if answers[s.Name], steps[s.Name] = map[string]string{}, s.Steps; s.Mode == Ending {
			ending = s
		}
	}
	var lastWords []string
	for _, line := range log {
		if m := answerLine.FindStringSubmatch(line); m != nil {
			if i, _ := strconv.Atoi(m[2]); i < len(steps[m[1]]) {
				answers[m[1]][steps[m[1]][i].Question] = m[3]
			}
		} else if m := endingLine.FindStringSubmatch(line); m != nil {
			lastWords = append(lastWords, m[1])
		}
	}
	answers[ending.Name]["ending"] = strings.Join(lastWords, "; ")
	return answers
}
