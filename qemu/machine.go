// Package qemu boots seinit images and drives them over their serial console:
// commands, files, properties, the log, power and hot-plug. The same calls work
// on a real board's console, but for those that need the emulator. Package
// [github.com/seinit/seinit/qemu/script] runs test scripts on top of it.
//
// Every wait ends with its context, or after [DefaultTimeout] if that has no
// deadline. No QEMU outlives the program that started it.
package qemu

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/host/adbclient"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/su"
	"github.com/seinit/seinit/internal/instrument/channel"
)

// A Machine is a board and its disks, on or off. Commands and waits may run
// side by side, and CutPower at any time; the other changes of power may not
// overlap.
type Machine struct {
	opts  Options
	image *image.Image // nil for a real board
	disk  *disk
	line  line     // nil in QEMU
	lent  *dt.Node // for Options.Privileged

	builds   cache.Cache
	releases []func() // each ends a hold on the cache or on a port
	resumed  bool

	mu    sync.Mutex
	boots []*console // one for each time that the power came on
	qemu  *emulator
}

// A line leads to the console of a real board.
type line interface {
	// listen connects one boot to c. first says that the board was running before we came.
	listen(ctx context.Context, c *console, first bool) error
	settle(ctx context.Context)
	close(c *console) error
}

// Boot is New followed by PowerOn. If the boot fails, its error ends with the
// console's last lines.
func Boot(ctx context.Context, opts Options) (*Machine, error) {
	m, err := New(ctx, opts)
	if err != nil {
		return nil, err
	}
	if err := m.PowerOn(ctx, opts.Wait); err != nil {
		return nil, errors.Join(fmt.Errorf("%w\n%s", err, m.Tail(40)), m.Close())
	}
	return m, nil
}

// New builds the image if need be, and returns a machine that is off. The
// caller must close it.
func New(ctx context.Context, opts Options) (*Machine, error) {
	if _, err := timeoutScale(); err != nil {
		return nil, err
	}
	m := &Machine{opts: opts}
	var err error
	switch {
	case opts.Serial == "" && opts.ADB == "":
		if err = m.prepare(m.hold(ctx)); err != nil {
			m.release()
		}
	case opts.Privileged:
		err = errors.New("privileged commands need QEMU: a real board has no way in for them")
	case opts.Append != "" || opts.Data != "" || opts.DiskMiB != 0 || opts.MemoryMiB != 0 || len(opts.Disks)+len(opts.Args)+len(opts.Forward) > 0:
		err = errors.New("a real board takes no kernel arguments, disks, memory, forwarded ports or QEMU arguments from outside")
	case opts.Serial != "":
		m.line, err = openSerial(opts)
	default:
		a := new(adbLine)
		a.device, err = adbclient.Find(ctx, opts.ADB)
		m.line = a
	}
	if err != nil {
		return nil, err
	}
	return m, nil
}

// hold keeps what is taken from the cache with the result there until Close.
func (m *Machine) hold(ctx context.Context) context.Context {
	ctx, release := cache.Hold(ctx)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.releases = append(m.releases, release)
	return ctx
}

func (m *Machine) release() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, release := range m.releases {
		release()
	}
}

// drivesOwnImage reports whether the guest is an image of seinit's that we built, and so has today's agent and policy.
func (m *Machine) drivesOwnImage() bool {
	return m.line == nil && m.opts.Prepared == nil && m.opts.Image.Android == ""
}

func (m *Machine) prepare(ctx context.Context) error {
	b, err := board.Load(m.opts.Image.Board)
	if err != nil {
		return err
	}
	if b.QEMU.Machine == "" {
		return fmt.Errorf("board %s cannot be emulated: its board.toml names no QEMU machine", b.Name)
	}
	if b.QEMU.Since != "" {
		if err := hosttool.NeedQEMU(ctx, b.QEMU.Since); err != nil {
			return fmt.Errorf("board %s: %w", b.Name, err)
		}
	}
	var description image.Options
	m.opts.Image.Fill(&description)
	if p := m.opts.Prepared; p != nil {
		m.image = &image.Image{Board: b, Kernel: p.Kernel}
		m.image.Ramdisk, m.image.DeviceTree, m.image.Disk, m.image.Cmdline = p.Ramdisk, p.DeviceTree, p.Disk, p.Cmdline
	} else if m.image, err = build(ctx, description); err != nil {
		return err
	}
	if m.image.Firmware != "" && m.image.Control == nil && m.opts.Append != "" {
		return fmt.Errorf("board %s boots through its own loader, which takes no kernel arguments from outside", b.Name)
	}
	if m.drivesOwnImage() {
		root, err := cache.Root(description.CacheDir)
		if err != nil {
			return err
		}
		m.builds = cache.Builds(root)
	} else if m.opts.Privileged {
		return errors.New("privileged commands need seinit's own image, built for this run")
	}
	if m.opts.Privileged {
		if m.lent, err = su.Node(ctx, m.image.Root, m.builds); err != nil {
			return err
		}
	}
	if err := m.reservePorts(); err != nil {
		return err
	}
	m.disk, err = newDisk(m.image, m.opts)
	return err
}

// Root returns a folder, not to be written to, with the files of the image that
// was built. It is empty for a real board and for a prepared image. After Close
// the cache may remove it.
func (m *Machine) Root() string {
	if m.image == nil {
		return ""
	}
	return m.image.Root
}

// current returns the latest boot. Before the first, that is one which is over.
func (m *Machine) current() *console {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.boots) == 0 {
		c := newConsole(nil)
		c.finish(PoweredOff, "the machine has not been powered on")
		return c
	}
	return m.boots[len(m.boots)-1]
}

// Running reports whether the machine is on.
func (m *Machine) Running() bool { return m.current().stopped() == nil }

// PowerOn starts a machine that is off, with its disks as they were left, and
// follows the boot as far as wait. Only the first boot can be a resumed one: see
// Options.Cold. For a real board it starts listening.
func (m *Machine) PowerOn(ctx context.Context, wait Wait) error {
	ctx, cancel := bounded(ctx)
	defer cancel()
	c := newConsole(m.opts.Console)
	c.record.silenced = m.image != nil && silences(commandLine(m.image, m.opts))
	if wait != WaitBoot {
		if err := m.start(ctx, c); err != nil || wait == WaitNone {
			return err
		}
		return m.reachShell(ctx, c)
	}
	s, err := m.begin(ctx, c)
	if err != nil || m.resumed && len(m.boots) == 1 {
		return err
	}
	if err = m.reachShell(ctx, c); err == nil {
		err = m.complete(ctx, m.opts.CompleteWithin)
	}
	return errors.Join(err, m.finish(ctx, s, err == nil))
}

func (m *Machine) reachShell(ctx context.Context, c *console) error {
	if _, err := c.attach(ctx); err != nil {
		return err
	}
	if m.opts.Serial != "" && len(m.boots) == 1 {
		return m.recoverLog(ctx, c)
	}
	return nil
}

// complete waits for the end of the boot, with a limit of its own unless that is 0.
func (m *Machine) complete(ctx context.Context, limit time.Duration) error {
	waiting := ctx
	if limit != 0 {
		var cancel context.CancelFunc
		waiting, cancel = WithTimeout(ctx, limit)
		defer cancel()
	}
	err := m.WaitProp(waiting, "sys.boot_completed", "1")
	if err != nil && limit != 0 && !errors.Is(ctx.Err(), context.Canceled) && m.Running() {
		return fmt.Errorf("%w: %w", ErrIncomplete, err)
	}
	return err
}

// start begins a plain boot.
func (m *Machine) start(ctx context.Context, c *console) error {
	if m.Running() {
		return errors.New("the machine is already on")
	}
	if m.line != nil {
		err := m.line.listen(ctx, c, len(m.boots) == 0)
		if err == nil {
			m.add(c, nil, nil)
		}
		return err
	}
	e, err := m.launch(ctx, launchMode{})
	if err != nil {
		return err
	}
	if err := e.forward(ctx, m.opts.Forward); err != nil {
		return e.abandon(err)
	}
	m.add(c, e, e.serial)
	return nil
}

// add makes c the current boot. In QEMU it reads the console from serial.
func (m *Machine) add(c *console, e *emulator, serial io.ReadWriter) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.boots, m.qemu = append(m.boots, c), e; e != nil {
		go e.supervise(c, serial)
	}
}

// WaitStop waits until the machine stops by itself.
func (m *Machine) WaitStop(ctx context.Context) (Stop, error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	c := m.current()
	select {
	case <-c.done:
		return c.stopped().Stop, nil
	case <-ctx.Done():
		return "", fmt.Errorf("waiting for the machine to stop: %w", context.Cause(ctx))
	}
}

// PowerOff asks init to shut down, and waits until it has.
func (m *Machine) PowerOff(ctx context.Context) error {
	return m.shutDown(ctx, "reboot -p", "shutdown,shell", PoweredOff)
}

// Reboot asks init to reboot, into target if that is not empty, and follows the
// new boot as far as Options.Wait.
func (m *Machine) Reboot(ctx context.Context, target string) error {
	if err := m.shutDown(ctx, "reboot "+Quote(target), "reboot,"+cmp.Or(target, "shell"), Rebooted); err != nil {
		return err
	}
	return m.PowerOn(ctx, m.opts.Wait)
}

// shutDown runs command, or spares the guest that program and sets sys.powerctl to what it would.
func (m *Machine) shutDown(ctx context.Context, command, powerctl string, want Stop) error {
	ctx, cancel := bounded(ctx)
	defer cancel()
	if err := m.current().stopped(); err != nil {
		return err
	}
	if err := m.readDenials(ctx, true); err != nil && ctx.Err() != nil {
		return err
	}
	// Unless the command refuses, it does not matter how it ends: the shutdown
	// may well kill it.
	request := channel.Request{Kind: channel.Run, Text: command}
	if m.drivesOwnImage() {
		request = channel.Request{Kind: channel.SetProp, Text: "sys.powerctl=" + powerctl}
	}
	if r, err := m.ask(ctx, request); err == nil && r.Status != 0 && (r.Status < 128 || request.Kind == channel.SetProp) {
		return fmt.Errorf("%s: %s", command, strings.TrimSpace(r.Stderr))
	} else if err != nil && ctx.Err() != nil {
		return err
	}
	stop, err := m.WaitStop(ctx)
	// A kernel that has no way to switch the board off halts it.
	if err == nil && stop != want && (stop != Halted || want != PoweredOff) {
		return fmt.Errorf("%s: %w", command, m.current().stopped())
	}
	return err
}

// CutPower stops the machine at once. What the guest had not written to its
// disks is lost.
func (m *Machine) CutPower() error {
	e, err := m.emulator()
	if err == nil {
		e.kill()
		<-m.current().done
	}
	return err
}

func (m *Machine) emulator() (*emulator, error) {
	if m.line != nil {
		return nil, errors.New("this needs QEMU, and the board is a real one")
	}
	if err := m.current().stopped(); err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.qemu, nil
}

// Close cuts the power and removes the machine's files, but not Options.Data.
// A real board is left running, at its prompt. The log stays readable.
func (m *Machine) Close() error {
	if m.line != nil {
		return m.line.close(m.current())
	}
	_ = m.CutPower() // it fails only if the machine is off already
	defer m.release()
	return m.disk.close()
}
