// Package mounts carries out the fstab and init's mount commands: waiting for
// devices, checking, formatting, growing, swap, and unmounting at shutdown.
//
// Its methods block, some for many seconds.
package mounts

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/mountinfo"
	"github.com/seinit/seinit/internal/pid1/rehearsal"
	"github.com/seinit/seinit/pkg/fstab"
)

// Config is what a Manager needs from init. The first stage, which has no
// properties, leaves Property and SetProperty nil.
type Config struct {
	Log    *klog.Logger
	Params bootparams.Params
	// Debug lets an entry that demands verification or encryption be mounted without.
	Debug       bool
	Limits      rehearsal.Limits
	Labelled    bool // a policy is loaded
	Profile     release.Profile
	Property    func(name string) string
	SetProperty func(name, value string) error
	// Relabel gives a tree its labels.
	Relabel func(path string) error
	// Run runs a program to its end, in the domain that the policy gives it.
	Run func(argv []string) (status int, output string, err error)
}

// Manager mounts and unmounts. It is safe for concurrent use.
type Manager struct {
	cfg      Config
	log      *klog.Logger
	toolDir  string
	closed   atomic.Bool // Shutdown has begun
	reported sync.Map    // what has been logged once

	mu       sync.Mutex
	writable map[string]bool // by mount point: whether it was, when last seen
	pinned   []string        // swap areas that keep a file open
}

// New returns a Manager.
func New(cfg Config) *Manager {
	return &Manager{cfg: cfg, log: cfg.Log, toolDir: "/system/bin/", writable: map[string]bool{}}
}

// MountAll mounts the entries of one phase of an fstab ("" for the default).
// It carries on past a failure. It returns the event to trigger, or "", and may
// do so along with an error: as on Android, a device that was waited for in
// vain does not withhold the event, while any other failure does.
func (m *Manager) MountAll(file string, phase rc.Phase) (event string, err error) {
	start := time.Now()
	entries, err := m.ReadFstab(file)
	if len(entries) == 0 {
		return "", err
	}
	errs, failed := []error{err}, err != nil
	table, _ := mountinfo.Read() // without it, mount(2) itself refuses a device in use
	cryptoState := "unsupported"
	for _, v := range fstab.Volumes(entries) {
		e := v[0]
		if phase == rc.MountEarly && e.Late || phase == rc.MountLate && !e.Late {
			continue
		}
		inUse := slices.ContainsFunc(table, func(t mountinfo.Mount) bool { return t.Dir == e.MountPoint })
		if inUse && e.FirstStage && m.encrypts(v) { // the first stage cannot ask for the key
			inUse, e.FirstStage = unix.Unmount(dataDir, 0) != nil, false
		}
		switch {
		case e.Removable && m.cfg.Profile.Own():
			m.follow(v)
			continue
		case e.MountPoint == "/", e.MountPoint == "/system" && exists("/system/bin"):
			continue
		case e.FirstStage && (inUse || !e.Formattable): // the first stage leaves a blank partition for this one to format
			continue
		case inUse && m.cfg.Limits.Survive: // a rehearsal brings its own /data and /metadata
			continue
		case inUse && holds(table, v):
			errs, failed = append(errs, fmt.Errorf("%s: %s is already mounted on %s", e.Pos, e.Device, e.MountPoint)), failed || !e.NoFail
			continue
		}
		err := m.MountVolume(v, e.MountPoint)
		if err == nil {
			if e.Encryptable {
				cryptoState = "unencrypted"
			}
			continue
		}
		m.setTrouble(e.MountPoint, errors.Unwrap(err).Error())
		if e.NoFail {
			m.log.Warnf("%v (nofail)", err)
			continue
		}
		errs = append(errs, err)
		failed = failed || !e.Wait || !errors.Is(err, errAbsent)
	}
	m.setOnce("ro.boottime.init.mount_all."+string(phase), strconv.FormatInt(time.Since(start).Milliseconds(), 10))
	if phase != rc.MountEarly && !failed {
		m.setOnce("ro.crypto.state", cryptoState)
		event = "nonencrypted"
	}
	return event, errors.Join(errs...)
}

// holds reports whether one of a volume's devices is on its mount point already.
// It must then be kept from the checker.
func holds(table []mountinfo.Mount, v fstab.Volume) bool {
	return slices.ContainsFunc(table, func(t mountinfo.Mount) bool {
		if t.Dir != v[0].MountPoint || !strings.HasPrefix(t.Source, "/dev/") {
			return false
		}
		used, _ := filepath.EvalSymlinks(t.Source)
		return slices.ContainsFunc(v, func(e fstab.Entry) bool {
			if label, ok := strings.CutPrefix(e.Device, "LABEL="); ok {
				e.Device = findLabel("/dev/block", label)
			}
			device, err := filepath.EvalSymlinks(e.Device)
			return err == nil && device == used
		})
	})
}

// UmountAll unmounts what an fstab ("" for the default) has mounted, last first.
func (m *Manager) UmountAll(file string) error {
	entries, err := m.ReadFstab(file)
	errs := []error{err}
	mounted := MountPoints()
	for _, v := range slices.Backward(fstab.Volumes(entries)) {
		if e := v[0]; mounted[e.MountPoint] && e.MountPoint != "/" {
			if err := m.Umount(e.MountPoint); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", e.Pos, err))
			}
		}
	}
	return errors.Join(errs...)
}

// setTrouble leaves the reason why a volume is missing or read-only where a
// program, or a user who has lost the log, can find it.
func (m *Manager) setTrouble(dir, reason string) {
	m.set("init.mount_error."+propertyName(dir), valid.Fit(reason))
}

// propertyName returns the word by which properties name a mount point.
func propertyName(dir string) string {
	return strings.Map(func(r rune) rune {
		if r == '-' || '0' <= r && r <= '9' || 'a' <= r|0x20 && r|0x20 <= 'z' {
			return r
		}
		return '_'
	}, path.Base(dir))
}

func (m *Manager) set(name, value string) {
	if m.cfg.SetProperty == nil {
		return
	}
	if err := m.cfg.SetProperty(name, value); err != nil {
		m.log.Warnf("cannot set %s: %v", name, err)
	}
}

// timed runs a step in mounting target. If it succeeds, ro.boottime.init.STEP.FOLDER says how many milliseconds it took.
func (m *Manager) timed(step, target string, run func() error) error {
	start := time.Now()
	err := run()
	if name := "ro.boottime.init." + step + "." + path.Base(target); err == nil && valid.Name(name) == nil {
		m.setOnce(name, strconv.FormatInt(time.Since(start).Milliseconds(), 10))
	}
	return err
}

// MountPoints returns the folders that have something mounted on them.
func MountPoints() map[string]bool {
	table, _ := mountinfo.Read() // no table, no mounts
	points := make(map[string]bool, len(table))
	for _, t := range table {
		points[t.Dir] = true
	}
	return points
}

// setOnce sets a read-only property, which a second fstab must leave alone.
func (m *Manager) setOnce(name, value string) {
	if m.property(name) == "" {
		m.set(name, value)
	}
}

func (m *Manager) property(name string) string {
	if m.cfg.Property == nil {
		return ""
	}
	return m.cfg.Property(name)
}

// param returns androidboot.NAME, which a property may also have supplied.
func (m *Manager) param(name string) string {
	return cmp.Or(m.cfg.Params.Get(name), m.property("ro.boot."+name))
}

// first reports whether key is new, for what is to be logged only once.
func (m *Manager) first(key string) bool {
	_, seen := m.reported.LoadOrStore(key, true)
	return !seen
}

var errAbsent = errors.New("is absent")

// await waits for ueventd to make a device.
func (m *Manager) await(device string, limit time.Duration) error {
	for start, logged := time.Now(), false; !exists(device); time.Sleep(10 * time.Millisecond) {
		waited := time.Since(start)
		if waited >= limit || m.closed.Load() {
			return fmt.Errorf("%s %w", device, errAbsent)
		}
		if waited >= m.cfg.Limits.Appear.Shorten(limit) {
			return fmt.Errorf("%s %w, and a device would wait %v for it", device, errAbsent, limit)
		}
		if !logged && waited > time.Second {
			m.log.Warnf("waiting up to %v for %s", limit, device)
			logged = true
		}
	}
	return nil
}

// exists treats what it may not look at as present, so that the real use
// reports the real error.
func exists(name string) bool {
	return !errors.Is(unix.Access(name, unix.F_OK), os.ErrNotExist)
}
