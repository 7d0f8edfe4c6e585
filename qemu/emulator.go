package qemu

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/host/hosttool"
)

// An emulator is one QEMU process.
type emulator struct {
	cmd     *exec.Cmd
	serial  *os.File
	monitor *monitor
	output  bytes.Buffer // to be read after exited
	exited  chan struct{}
	cutDisk func() error
}

// A launchMode says how QEMU is started. The zero value is for a plain boot.
type launchMode struct {
	// memory, if set, holds the guest's. Unless incoming, the machine is one that can be saved.
	memory *os.File
	// incoming has QEMU wait, paused, for the rest of a saved machine.
	incoming bool
}

// launch starts QEMU. The caller hands it to add, or abandons it.
func (m *Machine) launch(ctx context.Context, mode launchMode) (e *emulator, err error) {
	// QEMU refuses to save a machine that has a VMDK file open.
	served := m.opts.LossyDisk != 0 || mode.memory != nil && !mode.incoming && m.disk.format == "vmdk"
	args, err := arguments(m.image, m.disk, m.opts, served)
	if err != nil {
		return nil, err
	}
	cut := func() error { return nil }
	if served && m.disk.path != "" {
		if cut, err = m.disk.serve(m.opts.LossyDisk); err != nil {
			return nil, err
		}
	}
	for _, p := range hostProcessors(m.image.Board) {
		all := append(p[1:], args...)
		if mode.incoming { // the guest has its device tree in memory
			all = append(all, "-incoming", "defer", "-S")
		} else if all, err = m.withDeviceTree(ctx, p[0], all); err != nil {
			continue
		}
		if mode.memory != nil {
			all = append(all, memoryArguments(memoryMiB(m.image, m.opts), !mode.incoming)...)
		}
		if e, err = startEmulator(ctx, p[0], all, mode.memory); err == nil {
			e.cutDisk = cut
			return e, nil
		}
	}
	// A QEMU that is too old may fail on its arguments, which would not say why.
	_, versionErr := hosttool.QEMU(ctx, m.image.Board.Emulator())
	if _, old := errors.AsType[*hosttool.OldQEMUError](versionErr); old {
		err = versionErr
	}
	return nil, errors.Join(err, cut())
}

// abandon ends a QEMU that has no console yet, and adds to err what it said.
func (e *emulator) abandon(err error) error {
	e.kill()
	if said := strings.TrimSpace(e.output.String()); said != "" {
		err = fmt.Errorf("%w: %s", err, said)
	}
	return errors.Join(err, e.serial.Close(), e.cutDisk())
}

func startEmulator(ctx context.Context, program string, args []string, memory *os.File) (*emulator, error) {
	path, err := hosttool.Find(program)
	if err != nil {
		return nil, err
	}
	serial, theirSerial, err := socketPair()
	if err != nil {
		return nil, err
	}
	control, theirControl, err := socketPair()
	if err != nil {
		return nil, errors.Join(err, serial.Close(), theirSerial.Close())
	}
	e := &emulator{cmd: exec.Command(path, args...), serial: serial, exited: make(chan struct{})}
	e.cmd.Stdout, e.cmd.Stderr = &e.output, &e.output
	e.cmd.ExtraFiles = []*os.File{theirSerial, theirControl, memory}
	// In a group of its own, QEMU is spared the terminal's Ctrl-C until we have
	// decided what to do. It dies with us, however we die.
	e.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	started := make(chan error)
	go e.run(started)
	err = <-started
	theirSerial.Close()
	theirControl.Close()
	e.monitor = newMonitor(control)
	if err == nil {
		if _, err = e.monitor.execute(ctx, "qmp_capabilities", nil); err == nil {
			err = e.monitor.tooOld
		}
		if err == nil {
			return e, nil
		}
		e.kill()
		if said := strings.TrimSpace(e.output.String()); said != "" && ctx.Err() == nil {
			err = errors.New(said)
		}
	}
	serial.Close()
	return nil, fmt.Errorf("starting QEMU: %w", err)
}

func (e *emulator) run(started chan<- error) {
	defer close(e.exited)
	// Pdeathsig fires when the parent's thread ends, so this one is kept.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err := e.cmd.Start()
	started <- err
	if err == nil {
		_ = e.cmd.Wait() // supervise looks at ProcessState
	}
}

// supervise connects the serial line to c, which it finishes once the process is gone.
func (e *emulator) supervise(c *console, serial io.ReadWriter) {
	// Not every emulated board can switch itself off, so the kernel's word is
	// enough. By then it has flushed its disks.
	stop := c.serve(serial)
	e.kill()
	e.serial.Close()
	<-e.monitor.done
	detail := ""
	if err := e.cutDisk(); err != nil {
		detail = "the disk: " + err.Error()
	}
	if stop == "" {
		stop = e.monitor.stop
	}
	if stop == "" {
		stop = PowerCut
		if status, ok := e.cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signal() != syscall.SIGKILL {
			detail = fmt.Sprintf("QEMU ended (%v) %s", e.cmd.ProcessState, strings.TrimSpace(e.output.String()))
		}
	}
	c.finish(stop, detail)
}

func (e *emulator) kill() {
	_ = e.cmd.Process.Kill() // it may have ended by itself
	<-e.exited
}

func socketPair() (ours, theirs *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, nil, fmt.Errorf("making a socket for QEMU: %w", err)
	}
	return os.NewFile(uintptr(fds[0]), "qemu"), os.NewFile(uintptr(fds[1]), "qemu"), nil
}
