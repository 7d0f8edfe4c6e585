package qemu

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image"
)

// An emulator is one QEMU process.
type emulator struct {
	cmd     *exec.Cmd
	serial  *os.File
	monitor *monitor
	output  bytes.Buffer // to be read after exited
	exited  chan struct{}
}

// startEmulator starts QEMU and connects it to c, which it finishes once the
// process is gone.
func startEmulator(ctx context.Context, img *image.Image, d *disk, opts Options, c *console) (e *emulator, err error) {
	args, err := arguments(img, d, opts)
	if err != nil {
		return nil, err
	}
	cut, err := d.serve(opts.LossyDisk)
	if err != nil {
		return nil, err
	}
	for _, p := range hostProcessors(img.Board) {
		all := append(p[1:], args...)
		if img.Firmware != "" {
			if all, err = requestByDeviceTree(ctx, p[0], all, filepath.Join(d.dir, "requests.dtb"), img, opts); err != nil {
				continue
			}
		}
		if e, err = launch(ctx, p[0], all); err == nil {
			go e.supervise(c, cut)
			return e, nil
		}
	}
	return nil, errors.Join(err, cut())
}

func launch(ctx context.Context, program string, args []string) (*emulator, error) {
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
	e.cmd.ExtraFiles = []*os.File{theirSerial, theirControl}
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

func (e *emulator) supervise(c *console, cutDisk func() error) {
	// Not every emulated board can switch itself off, so the kernel's word is
	// enough. By then it has flushed its disks.
	stop := c.serve(e.serial)
	e.kill()
	e.serial.Close()
	<-e.monitor.done
	detail := ""
	if err := cutDisk(); err != nil {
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
