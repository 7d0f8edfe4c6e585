package script

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/qemu"
)

func (c *call) flags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	return flags
}

// parse reads the flags, after which the given number of arguments must be left.
func (c *call) parse(flags *pflag.FlagSet, operands int) error {
	if err := flags.Parse(c.args); err != nil {
		return err
	}
	if c.args = flags.Args(); len(c.args) != operands {
		return errUsage
	}
	return nil
}

// fileFlag adds a flag that names a host file.
func (c *call) fileFlag(flags *pflag.FlagSet, name string, set func(path string)) {
	flags.Func(name, "", func(value string) error { set(c.MkAbs(value)); return nil })
}

func waitFlag(flags *pflag.FlagSet, wait *qemu.Wait) {
	flags.Func("wait", "", func(value string) error {
		w, ok := map[string]qemu.Wait{"boot": qemu.WaitBoot, "shell": qemu.WaitShell, "none": qemu.WaitNone}[value]
		if !ok {
			return errors.New("want boot, shell or none")
		}
		*wait = w
		return nil
	})
}

// imageFlags sets img to the script's defaults and lets flags change it.
func (s *state) imageFlags(c *call, img *image.Options) *pflag.FlagSet {
	s.opts.Image.Fill(img)
	if _, err := os.Stat(s.work + "/overlay"); err == nil {
		img.Overlays = append(slices.Clip(img.Overlays), s.work+"/overlay")
	}
	flags := c.flags()
	img.AddFlags(flags, c.MkAbs)
	return flags
}

func (s *state) machineOptions(c *call) (qemu.Options, error) {
	o := qemu.Options{Serial: s.opts.Serial, ADB: s.opts.ADB, Baud: s.opts.Baud, Hotplug: s.prog.uses["plug"]}
	if s.logFile != nil {
		o.Console = s.logFile
	}
	if !s.opts.onBoard() {
		o.Data = s.work + "/data.img"
	}
	var img image.Options
	flags := s.imageFlags(c, &img)
	waitFlag(flags, &o.Wait)
	c.fileFlag(flags, "factory", func(dir string) { img.Factory = dir })
	c.fileFlag(flags, "data", func(path string) { o.Data = path })
	c.fileFlag(flags, "disk", func(path string) { o.Disks = append(o.Disks, path) })
	flags.Func("append", "", func(args string) error { o.Append += " " + args; return nil })
	flags.Func("qemu", "", func(args string) error { o.Args = append(o.Args, strings.Fields(args)...); return nil })
	flags.BoolVar(&o.Cold, "cold", false, "")
	flags.BoolVar(&o.Net, "net", false, "")
	flags.Func("forward", "", func(ports string) error {
		f, err := qemu.ParseForward(ports)
		o.Forward = append(o.Forward, f)
		return err
	})
	flags.IntVar(&o.MemoryMiB, "memory", 0, "")
	flags.IntVar(&o.DiskMiB, "disk-size", 0, "")
	err := c.parse(flags, 0)
	o.Image, o.Cold = qemu.ImageOf(img), o.Cold || s.opts.Cold
	o.Privileged = s.prog.uses["su"] && !s.opts.onBoard() && img.Android == ""
	if err == nil && s.opts.onBoard() {
		flags.Visit(func(f *pflag.Flag) {
			if f.Name != "wait" && f.Name != "net" && f.Name != "cold" {
				err = fmt.Errorf("--%s needs QEMU: a real board runs the image that it was flashed with", f.Name)
			}
		})
	}
	return o, err
}

func (s *state) boot(c *call) error {
	o, err := s.machineOptions(c)
	if err != nil {
		return err
	}
	if old := s.machine.Load(); old != nil {
		if s.opts.onBoard() && old.Running() {
			c.args = nil
			return s.reboot(c)
		}
		if err := errors.Join(s.shutDown(c.ctx), old.Close()); err != nil {
			return err
		}
		s.earlier = s.fullLog()
		s.machine.Store(nil)
	}
	// What an earlier boot has written is different in each run, so this one is not worth saving.
	if _, err := os.Stat(o.Data); err == nil && slices.Contains(s.dataFiles, o.Data) {
		o.Cold = true
	}
	s.dataFiles = append(s.dataFiles, o.Data)
	// A first build downloads packages, so it has only the script's deadline.
	m, err := qemu.New(s.ctx, o)
	if err != nil {
		return err
	}
	s.machine.Store(m)
	s.setRoot(c, m.Root())
	for _, f := range m.Forwards() {
		c.Setenv(fmt.Sprint("PORT_", f.Guest), fmt.Sprint(f.Host))
	}
	s.wait = o.Wait
	ctx, cancel := qemu.WithTimeout(s.ctx, s.timeout)
	defer cancel()
	if err = s.start(ctx, o.Wait); m.Resumed() {
		c.Logf("[resumed]")
	}
	return err
}

func (s *state) start(ctx context.Context, wait qemu.Wait) error {
	s.on, s.shell, s.mark = true, wait != qemu.WaitNone, 0
	return s.machine.Load().PowerOn(ctx, wait)
}

func (s *state) powerOn(c *call) error {
	wait, flags := s.wait, c.flags()
	waitFlag(flags, &wait)
	if err := c.parse(flags, 0); err != nil {
		return err
	}
	return s.start(c.ctx, wait)
}

func (s *state) reboot(c *call) error {
	s.shell, s.mark = s.wait != qemu.WaitNone, 0
	return s.machine.Load().Reboot(c.ctx, strings.Join(c.args, ""))
}

func (s *state) powerOff(c *call) error {
	s.on = false
	return s.machine.Load().PowerOff(c.ctx)
}

func (s *state) powerCut(*call) error {
	s.on = false
	return s.machine.Load().CutPower()
}

func (s *state) waitStop(c *call) error {
	want := qemu.Stop(strings.Join(c.args, ""))
	if !slices.Contains([]qemu.Stop{"", qemu.PoweredOff, qemu.Rebooted, qemu.Halted, qemu.Panicked}, want) {
		return errUsage
	}
	stop, err := s.machine.Load().WaitStop(c.ctx)
	if err != nil {
		return err
	}
	s.on = false
	if want != "" && stop != want || stop == qemu.PowerCut {
		return fmt.Errorf("the machine stopped by %s", stop)
	}
	return nil
}
