package compliance

import (
	"context"
	"embed"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/diagnose/check"
	"github.com/seinit/seinit/internal/host/diagnose/denials"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/instrument/survey"
	"github.com/seinit/seinit/pkg/tree"
	"github.com/seinit/seinit/qemu"
)

// releaseOverlay gives the shell of a release image what a survey needs.
//
//go:embed release
var releaseOverlay embed.FS

// Boot boots an image so that Gather can look at it.
func Boot(ctx context.Context, opts qemu.Options) (*qemu.Machine, error) {
	var img image.Options
	opts.Image.Fill(&img)
	img.Instruments = append(slices.Clone(img.Instruments), survey.Program)
	opts.Image = qemu.ImageOf(img)
	if opts.Image.Release {
		dir, err := os.MkdirTemp("", "seinit-audit-")
		if err != nil {
			return nil, err
		}
		defer os.RemoveAll(dir)
		if err := os.CopyFS(dir, releaseOverlay); err != nil {
			return nil, err
		}
		opts.Image.Overlays = append(slices.Clone(opts.Image.Overlays), filepath.Join(dir, "release"))
	}
	return qemu.Boot(ctx, opts)
}

// Gather looks at a machine that has booted, and powers it off, so that the
// denials of its shutdown count too.
func Gather(ctx context.Context, m *qemu.Machine) (*Facts, error) {
	var text, policy, cmdline string
	for command, into := range map[string]*string{survey.Program: &text, "cat /sys/fs/selinux/policy": &policy, "cat /proc/cmdline": &cmdline} {
		result, err := m.Run(ctx, command)
		if err == nil && result.Status != 0 {
			err = fmt.Errorf("%s failed in the guest: %s", command, check.OneLine(strings.TrimSpace(result.Stderr)))
		}
		if err != nil {
			return nil, err
		}
		*into = result.Stdout
	}
	if err := m.PowerOff(ctx); err != nil {
		return nil, err
	}
	root, err := tree.Open(m.Root())
	if err != nil {
		return nil, err
	}
	f := &Facts{}
	if f.Survey, err = survey.Parse(text); err != nil {
		return nil, err
	}
	if f.Policy, err = binpolicy.Parse([]byte(policy)); err != nil {
		return nil, fmt.Errorf("the kernel's policy: %w", err)
	}
	f.Domains = check.Domains(root, f.Policy, check.Options{Properties: check.BootProperties(cmdline)})
	f.Denials, err = denialsIn(m.FullLog())
	return f, err
}

// denialsIn lists each refusal once. A log that may have lost some is not clean.
func denialsIn(lines []string) (list []string, err error) {
	var log denials.Log
	if err := log.Read("console", strings.NewReader(strings.Join(lines, "\n"))); err != nil {
		return nil, err
	}
	for _, d := range log.Denials {
		list = append(list, d.String())
	}
	for _, pos := range log.Cut {
		list = append(list, fmt.Sprintf("a damaged record at %s", pos))
	}
	for _, line := range lines {
		if qemu.IsDenial(line) && !strings.Contains(line, "avc:") {
			list = append(list, line) // an invalid context or transition
		} else if qemu.IsLoss(line) {
			list = append(list, "denials may have been lost: "+line)
		}
	}
	if log.Lossy {
		list = append(list, "the kernel dropped records, so there may be more")
	}
	return list, nil
}
