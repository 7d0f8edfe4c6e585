package qemu

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/instrument/channel"
	"github.com/seinit/seinit/internal/linux/resume"
)

// maxHashed is the most of a user's disks that is read to name a saved machine. Reading more would cost what resuming saves.
const maxHashed = 256 << 20

const unfitNote = "This image boots for real each time, since %s."

// Resumed reports whether the machine's first boot was taken from a saved machine.
func (m *Machine) Resumed() bool { return m.resumed }

// mayResume reports whether the next boot depends only on what savedName covers, and a resumed guest can be put right.
func (m *Machine) mayResume() bool {
	o := m.opts
	if o.Cold || len(m.boots) > 0 || !m.drivesOwnImage() || m.disk.changed {
		return false
	}
	// The world may have changed, and so may whatever further arguments name. KVM's state belongs to one host.
	// Only of virt is QEMU known to save everything: a sabrelite, for one, comes back mute.
	q := m.image.Board.QEMU
	kind, _, _ := strings.Cut(q.Machine, ",")
	return !o.Online && o.LossyDisk == 0 && len(o.Args)+len(q.Args) == 0 &&
		kind == "virt" && len(hostProcessors(m.image.Board)) == 1
}

// files lists what the guest's disks are kept in.
func (m *Machine) files() []string { return append(m.disk.files(), m.opts.Disks...) }

// savedName names the cache's entry by all that a boot depends on, or is "" if that cannot be had.
func (m *Machine) savedName() string {
	// Neither the names of the machine's own files nor the host's ports reach the guest.
	opts, d := m.opts, *m.disk
	opts.Disks, d.path = make([]string, len(opts.Disks)), "disk"
	inputs, err := arguments(m.image, &d, opts, false)
	emulator, findErr := hosttool.Find(m.image.Board.Emulator())
	if err != nil || findErr != nil {
		return ""
	}
	inputs = append(inputs, savedFormat, hostArguments(m.image, opts), fmt.Sprint(m.image.Board.QEMU.CPU, requests(m.image, opts), d.extents))
	if m.lent != nil {
		for _, p := range m.lent.Properties {
			inputs = append(inputs, string(p.Value))
		}
	}
	// These files are never changed in place, only replaced.
	for _, path := range []string{emulator, m.image.Kernel, m.image.Ramdisk, m.image.Disk, m.image.DeviceTree, m.image.Firmware} {
		if info, err := os.Stat(path); err == nil {
			inputs = append(inputs, fmt.Sprint(path, info.Size(), info.ModTime().UnixNano()))
		}
	}
	for _, path := range append([]string{m.opts.Data}, m.opts.Disks...) {
		if path == "" {
			continue
		}
		info, err := os.Stat(path)
		if err != nil || !info.Mode().IsRegular() || info.Sys().(*syscall.Stat_t).Blocks*512 > maxHashed {
			return ""
		}
		h := sha256.New()
		if eachBlockOf(path, func(at int64, data []byte) error { addBlock(h, at, data); return nil }) != nil {
			return ""
		}
		inputs = append(inputs, fmt.Sprintf("%d %x", info.Size(), h.Sum(nil)))
	}
	return "machine-" + cache.Key(inputs...)
}

// begin starts a boot that is to be followed to its end. It resumes a saved
// machine if there is one. Otherwise, if the boot can be saved, it returns a saver.
func (m *Machine) begin(ctx context.Context, c *console) (s *saver, err error) {
	name := ""
	if m.mayResume() {
		name = m.savedName()
	}
	if name == "" {
		return nil, m.start(ctx, c)
	}
	ctx = m.hold(ctx)
	unclaim := func() {}
	dir, found := m.builds.Lookup(ctx, name)
	if !found {
		// Another run may be in the same boot. If that one hangs, there must be time left for our own.
		deadline, _ := ctx.Deadline()
		waiting, cancel := context.WithTimeout(ctx, time.Until(deadline)/3)
		defer cancel()
		if done, err := m.builds.Claim(waiting, name); err == nil {
			unclaim = done
		}
		if dir, found = m.builds.Lookup(ctx, name); found {
			unclaim()
			unclaim = func() {}
		}
	}
	if found {
		if why, err := os.ReadFile(filepath.Join(dir, unfitFile)); err == nil {
			m.note(unfitNote, why)
			return nil, m.start(ctx, c)
		}
		err := m.resume(ctx, c, dir)
		if err == nil {
			// Only now, so that no client is answered from the old seed.
			return nil, m.qemu.forward(ctx, m.opts.Forward)
		} else if ctx.Err() != nil {
			return nil, err
		}
		m.builds.Discard(name)
		if m.disk.changed { // too late for a real boot
			return nil, fmt.Errorf("resuming the saved machine, which has now been discarded: %w", err)
		}
		m.note("The saved machine cannot be used, so this is a real boot: %v", err)
	}
	if s, err = m.startToSave(ctx, c, name, unclaim); err != nil {
		unclaim()
		return nil, m.start(ctx, c) // which tells what is wrong, unless it is only the saving
	}
	return s, nil
}

func (m *Machine) note(format string, args ...any) {
	if w := m.opts.Image.Progress; w != nil {
		fmt.Fprintf(w, format+"\n", args...)
	}
}

func (m *Machine) resume(ctx context.Context, c *console, dir string) error {
	saved, memory, err := readSaved(dir)
	if err != nil {
		return err
	}
	defer memory.Close()
	e, err := m.launch(ctx, launchMode{memory: memory, incoming: true})
	if err != nil {
		return err
	}
	if e.monitor.version != saved.QEMU {
		err = errors.New("another version of QEMU saved it")
	} else if err = e.loadDevices(ctx, saved.Devices); err == nil {
		m.disk.changed = true
		err = applyChanges(m.files(), saved.Disks)
	}
	if err != nil {
		return e.abandon(err)
	}
	c.replay(saved.Console)
	m.resumed = true
	m.add(c, e, e.serial)
	if _, err := e.monitor.execute(ctx, "cont", nil); err != nil {
		return err
	}
	_, err = m.refresh(ctx, saved.Time)
	return err
}

// refresh has the guest make up for the time since it was paused, and draw random bytes that no other has.
// It returns the guest's boot_id.
func (m *Machine) refresh(ctx context.Context, paused time.Time) ([]byte, error) {
	r := resume.Request{Saved: paused.UnixNano(), Now: time.Now().UnixNano()}
	rand.Read(r.Seed[:])
	var id strings.Builder
	if err := m.succeed(ctx, "setting the guest's clock", channel.Request{Kind: channel.Resumed, Text: hex.EncodeToString(r.Marshal()), Stdout: &id}); err != nil {
		return nil, err
	}
	return hex.DecodeString(strings.NewReplacer("-", "", "\n", "").Replace(id.String()))
}

// A saver has what it takes to save the boot that is under way.
type saver struct {
	name    string
	memory  *os.File
	console *tap
	before  *baseline
	unclaim func()
}

func (m *Machine) startToSave(ctx context.Context, c *console, name string, unclaim func()) (*saver, error) {
	before, err := newBaseline(m.files())
	if err != nil {
		return nil, err
	}
	fd, err := unix.MemfdCreate("memory", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	memory := os.NewFile(uintptr(fd), "memory")
	e, err := m.launch(ctx, launchMode{memory: memory})
	if err != nil {
		return nil, errors.Join(err, memory.Close())
	}
	s := &saver{name, memory, &tap{File: e.serial}, before, unclaim}
	m.add(c, e, s.console)
	return s, nil
}

// finish saves the machine if its boot has completed. Either way the machine goes on as after any boot.
func (m *Machine) finish(ctx context.Context, s *saver, completed bool) (err error) {
	if s == nil {
		return nil
	}
	defer s.memory.Close()
	defer s.unclaim()
	if completed {
		err = m.save(ctx, s)
	}
	_, _ = s.console.take() // which ends the recording
	e, off := m.emulator()
	if off != nil {
		return err
	}
	// Only now may the host's programs connect, as what they do must not be saved.
	ctx, cancel := bounded(context.WithoutCancel(ctx))
	defer cancel()
	if forwardErr := e.forward(ctx, m.opts.Forward); m.Running() {
		err = errors.Join(err, forwardErr)
	}
	return err
}

// save returns an error only if the machine cannot go on.
func (m *Machine) save(ctx context.Context, s *saver) error {
	// A machine must not be left paused because its caller has run out of time.
	ctx, cancel := bounded(m.hold(context.WithoutCancel(ctx)))
	defer cancel()
	e, err := m.emulator()
	if err != nil {
		return nil
	}
	_, err = m.builds.Put(ctx, s.name, func(dir string) error {
		why, err := m.saveIn(ctx, dir, e, s)
		if err != nil || why == "" {
			return err
		}
		m.note(unfitNote, why)
		return errors.Join(os.Remove(filepath.Join(dir, memoryFile)), os.Remove(filepath.Join(dir, recordFile)), os.WriteFile(filepath.Join(dir, unfitFile), []byte(why), 0o644))
	})
	if err == nil || !m.Running() { // as after any boot that the guest ends by itself
		return nil
	}
	m.note("The boot was not saved, so the next is a real one too: %v", err)
	_, err = e.monitor.execute(ctx, "cont", nil)
	return err
}

// saveIn writes the machine to a folder, and says why no other may be resumed from it, if so. After an error the machine may be paused.
func (m *Machine) saveIn(ctx context.Context, dir string, e *emulator, s *saver) (why string, err error) {
	if err := m.succeed(ctx, "syncing the guest's disks", channel.Request{Kind: channel.Sync}); err != nil {
		return "", err
	}
	saved := &savedMachine{QEMU: e.monitor.version, Time: time.Now()}
	var key string
	var bootID []byte
	for _, step := range []func() error{
		func() error { _, err := e.monitor.execute(ctx, "stop", nil); return err },
		func() (err error) { saved.Devices, err = e.saveDevices(ctx); return err },
		func() (err error) { saved.Console, err = s.console.take(); return err },
		func() (err error) { saved.Disks, err = s.before.changes(); return err },
		func() (err error) { key, err = m.storedKey(ctx, saved.Disks); return err },
		func() error { return saved.write(dir, s.memory) },
		func() error { _, err := e.monitor.execute(ctx, "cont", nil); return err },
		// A guest that cannot do this now could not do it once resumed.
		func() (err error) { bootID, err = m.refresh(ctx, saved.Time); return err },
	} {
		if err := step(); err != nil {
			return "", err
		}
	}
	if key != "" {
		return fmt.Sprintf("its boot stores what looks like a key in %q", key), nil
	}
	if read, err := holds(filepath.Join(dir, memoryFile), bootID); err != nil || !read {
		return "", err
	}
	return "a program reads boot_id during its boot", nil
}
