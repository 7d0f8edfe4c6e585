// Package bench boots seinit and another init in turn, on systems that differ
// only in that one file, and compares them.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/android"
	"github.com/seinit/seinit/internal/instrument/benchmeter"
	"github.com/seinit/seinit/internal/instrument/handover"
	"github.com/seinit/seinit/qemu"
)

// Scale is how many times over the large configuration holds the tree's.
const Scale = 10

const (
	memoryMiB   = 1024
	bootTimeout = 5 * time.Minute
)

// The measures that are read off the kernel's log.
const (
	boot     benchmeter.Measure = "boot"
	coldboot benchmeter.Measure = "coldboot"
	// minimalBoot is boot, for a system whose rc files only start ueventd.
	minimalBoot benchmeter.Measure = "minimal-boot"
)

// Options says what to measure.
type Options struct {
	// Image gives the board, the kernel and the Android tree. With no tree,
	// seinit's own system is measured.
	Image image.Options
	// Runs is the number of boots of each system.
	Runs int
	// MinimalRuns is that number for the systems with a minimal rc file, which stop at the boot trigger.
	MinimalRuns int
	// Minimal leaves the tree's rc files out of the other systems too.
	Minimal bool
	// Idle is how long each boot is watched doing nothing.
	Idle time.Duration
	// QEMU holds further arguments of the emulator.
	QEMU []string
	// Progress gets a line for each boot.
	Progress io.Writer
}

// Samples holds the value from each boot of one system.
type Samples map[benchmeter.Measure][]float64

// Results holds the samples of each system. Peer is nil if there was none.
type Results struct {
	Ours, Peer Samples
	// Scaled is seinit with Scale times the configuration, and Floor the kernel alone.
	Scaled, Floor     Samples
	Runs, MinimalRuns int
	Idle              time.Duration
	// Machine describes the board and its kernel.
	Machine string
}

type system struct {
	name      string
	image     *image.Image
	arguments string
	samples   Samples
	bootOnly  bool // it gives only minimalBoot
}

// Run builds the systems, and boots each of them in turn.
func Run(ctx context.Context, opts Options) (*Results, error) {
	r := &Results{Ours: Samples{}, Scaled: Samples{}, Floor: Samples{}, Runs: opts.Runs, MinimalRuns: opts.MinimalRuns, Idle: opts.Idle}
	systems, err := build(ctx, opts, r)
	if err != nil {
		return nil, err
	}
	for run := 1; run <= max(opts.Runs, opts.MinimalRuns); run++ {
		for _, s := range systems {
			runs := opts.Runs
			if s.bootOnly {
				runs = opts.MinimalRuns
			}
			if run > runs {
				continue
			}
			fmt.Fprintf(opts.Progress, "Boot %d of %d: %s\n", run, runs, s.name)
			if err := s.measure(ctx, opts); err != nil {
				return nil, fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	return r, nil
}

func build(ctx context.Context, opts Options, r *Results) ([]system, error) {
	img := opts.Image
	if img.Android == "" {
		own, err := image.Build(ctx, img)
		if err != nil {
			return nil, err
		}
		img.Android, img.Overlays = own.Root, nil
	}
	files, err := android.Read(img.Android)
	if err != nil {
		return nil, err
	}
	img.Instruments = []string{benchmeter.Program}
	img.Progress = nil // its notes are about a rehearsal
	fmt.Fprintln(opts.Progress, "Building the systems")
	load := workload{libraries: librariesOfInit(files), idle: opts.Idle, scale: 1, minimal: opts.Minimal}
	var systems []system
	add := func(s system, keepInit bool, load workload) {
		if err == nil {
			img.KeepInit = keepInit
			s.image, err = image.BuildAndroid(ctx, img, load.apply)
			systems = append(systems, s)
		}
	}
	bootOnly, scaled := load, load
	bootOnly.minimal, bootOnly.bootOnly, scaled.scale = true, true, Scale
	addInit := func(name string, keepInit bool, samples Samples) {
		add(system{name: name, samples: samples}, keepInit, load)
		add(system{name: name + " with a minimal rc file", samples: samples, bootOnly: true}, keepInit, bootOnly)
	}
	addInit("seinit", false, r.Ours)
	if opts.Image.Android != "" && files.File(android.Init) == nil {
		fmt.Fprintf(opts.Progress, "%s has no %s: measuring seinit alone\n", img.Android, android.Init)
	} else if opts.Image.Android != "" {
		r.Peer = Samples{}
		addInit("the tree's init", true, r.Peer)
	}
	add(system{name: "seinit with ten times the configuration", samples: r.Scaled}, false, scaled)
	if err != nil {
		return nil, err
	}
	ours := systems[0].image
	r.Machine = fmt.Sprintf("%s with %d processors and %d MiB", ours.Board.Name, max(ours.Board.QEMU.CPUs, 1), memoryMiB)
	return append(systems, system{name: "the kernel alone", image: ours, arguments: handover.InitVariable + "=" + probePath, samples: r.Floor}), nil
}

func bootQuietly(ctx context.Context, img *image.Image, opts Options, arguments string) (*qemu.Machine, error) {
	return qemu.Boot(ctx, qemu.Options{
		Image: qemu.Image{Board: opts.Image.Board},
		Prepared: &qemu.Prepared{
			Kernel: img.Kernel, Ramdisk: img.Ramdisk, DeviceTree: img.DeviceTree, Disk: img.Disk, Cmdline: img.Cmdline,
		},
		// Only errors are printed: a serial line would slow the init that says more.
		// The sysctl lets the probe look at ueventd, which changes its group as it works.
		Append: "loglevel=4 printk.time=1 sysctl.fs.suid_dumpable=1 " + arguments, MemoryMiB: memoryMiB, Args: opts.QEMU, Wait: qemu.WaitNone,
		Cold: true,
	})
}

func (s system) measure(ctx context.Context, opts Options) (err error) {
	ctx, cancel := qemu.WithTimeout(ctx, bootTimeout+opts.Idle)
	defer cancel()
	m, err := bootQuietly(ctx, s.image, opts, s.arguments)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	_, _, err = m.WaitLog(ctx, 0, func(line string) bool {
		return s.bootOnly && strings.HasSuffix(line, markPrefix+markBoot) ||
			strings.HasPrefix(line, benchmeter.Prefix+benchmeter.Done) || strings.HasPrefix(line, benchmeter.Prefix+benchmeter.Failed)
	})
	if err == nil && s.bootOnly {
		one := Samples{}
		err = one.add(m.Log())
		s.samples[minimalBoot] = append(s.samples[minimalBoot], one[boot]...)
	} else if err == nil {
		err = s.samples.add(m.Log())
	}
	if err != nil {
		return fmt.Errorf("%w\nThe console's last lines:\n%s", err, strings.TrimSuffix(m.Tail(30), "\n"))
	}
	return nil
}

var stamped = regexp.MustCompile(`^\[ *(\d+\.\d+)\] (.*)`)

// add takes the results of one boot from its console.
func (s Samples) add(log []string) error {
	at := map[string]float64{}
	for _, line := range log {
		if m := stamped.FindStringSubmatch(line); m != nil {
			at[m[2]], _ = strconv.ParseFloat(m[1], 64) // the pattern admits only numbers
			continue
		}
		result, ok := strings.CutPrefix(line, benchmeter.Prefix)
		if !ok || result == benchmeter.Done {
			continue
		}
		name, text, _ := strings.Cut(result, " ")
		value, err := strconv.ParseFloat(text, 64)
		if err != nil {
			return fmt.Errorf("the guest says: %s", result)
		}
		s[benchmeter.Measure(name)] = append(s[benchmeter.Measure(name)], value)
	}
	if s[benchmeter.PolicyLoad] != nil {
		return nil // no init ran
	}
	for m, marks := range map[benchmeter.Measure][2]string{
		boot:     {handover.Program + ": " + handover.Started, markPrefix + markBoot},
		coldboot: {markPrefix + markEarlyInit, markPrefix + markInit},
	} {
		for _, mark := range marks {
			if at[mark] == 0 {
				return fmt.Errorf("the log lacks the line %q", mark)
			}
		}
		s[m] = append(s[m], (at[marks[1]]-at[marks[0]])*1000)
	}
	return nil
}
