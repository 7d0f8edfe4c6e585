package mounts

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/setting"
	"github.com/seinit/seinit/pkg/fstab"
)

// fstabWait is how long the flag "wait" waits, as on Android.
const fstabWait = 20 * time.Second

// MountVolume mounts the first alternative that works on target. If none does
// and one is formattable and blank, it formats that one. Its error wraps the
// bare reason.
func (m *Manager) MountVolume(v fstab.Volume, target string) (err error) {
	culprit := v[0]
	if m.encrypts(v) {
		err = m.mountEncrypted(culprit)
	} else {
		culprit, err = m.mountFirst(v, target)
	}
	if err != nil {
		return fmt.Errorf("%s: %s is not mounted: %w", culprit.Pos, culprit.MountPoint, err)
	}
	return nil
}

// mountFirst returns, after a failure, the alternative whose reason tells most.
func (m *Manager) mountFirst(v fstab.Volume, target string) (culprit fstab.Entry, reason error) {
	var blank *fstab.Entry
	for i, e := range v {
		if i > 0 && v[i-1].Wait && e.Device == v[i-1].Device {
			e.Wait = false
		}
		err := m.mountEntry(e, target)
		if err == nil {
			return e, nil
		}
		if blank == nil && e.Formattable && errors.Is(err, errBlank) {
			blank = &e
		}
		// A device that is there tells more than one that is not.
		if reason == nil || errors.Is(reason, errAbsent) && !errors.Is(err, errAbsent) {
			reason, culprit = err, e
		}
	}
	if blank != nil {
		culprit = *blank
		if reason = m.format(culprit); reason == nil {
			culprit.Check = false
			reason = m.mountEntry(culprit, target)
		}
	}
	return culprit, reason
}

// admit refuses an entry that asks for what this init cannot give.
func (m *Manager) admit(e fstab.Entry) error {
	if e.SlotSelect || e.SlotSelectOther {
		return errors.New("flag \"slotselect\" needs androidboot.slot_suffix=_a or _b from the boot loader")
	}
	noKey := "is unsupported"
	if m.cfg.Profile.Own() && e.MountPoint == dataDir {
		noKey = "needs a key program in " + factory.KeyProgramProperty
	}
	for _, demand := range []struct{ flag, what, lack string }{
		{e.Verification, "verification", "needs AVB, with a key in the ramdisk or a digest from the boot loader"}, {e.Encryption, "encryption", noKey},
	} {
		if demand.flag == "" {
			continue
		}
		if !m.cfg.Debug {
			return fmt.Errorf("flag %q demands %s, which %s; a release image refuses", demand.flag, demand.what, demand.lack)
		}
		if m.first(e.Pos.String() + demand.what) {
			m.log.Warnf("%s: flag %q %s: this debug image uses %s without %s", e.Pos, demand.flag, demand.lack, e.MountPoint, demand.what)
		}
	}
	for _, flag := range e.Ignored {
		if m.first("flag " + flag) {
			m.log.Warnf("%s: flag %q is unsupported and has no effect", e.Pos, flag)
		}
	}
	return nil
}

func (m *Manager) mountEntry(e fstab.Entry, target string) error {
	if verified(e) {
		e.Device, e.Verification, e.Check = MapperDir+VerityName(e), "", false
	}
	if e.Verification != "" && m.VerityIsOff() {
		e.Verification = ""
	}
	if err := m.admit(e); err != nil {
		return err
	}
	flags, data := splitOptions(e.Options)
	if label, ok := strings.CutPrefix(e.Device, "LABEL="); ok {
		if e.Device = findLabel("/dev/block", label); e.Device == "" {
			return fmt.Errorf("a file system with the label %q %w", label, errAbsent)
		}
	}
	if strings.HasPrefix(e.Device, "/") {
		var limit time.Duration
		if e.Wait {
			limit = fstabWait
		}
		if err := m.await(e.Device, limit); err != nil {
			return err
		}
	}
	// On a read-only root these fail. Then mount follows the link, or says that the folder is missing.
	if info, err := os.Lstat(target); err == nil && info.Mode()&os.ModeSymlink != 0 {
		_ = os.Remove(target)
	}
	if !exists(target) {
		_ = os.Mkdir(target, 0o755)
	}
	if !strings.HasPrefix(e.Device, "/dev/") || flags&unix.MS_BIND != 0 {
		return m.timed("mount", target, func() error { return m.mount(e.Device, target, e.Type, flags, data) })
	}
	device, err := filepath.EvalSymlinks(e.Device)
	if err != nil {
		return err
	}
	if e.MountPoint == dataDir && m.cfg.Profile.Own() {
		if err := m.finishReset(e); err != nil {
			return err
		}
	}
	return m.mountDevice(e, device, target, flags, data)
}

// mountDevice checks, mounts and grows the file system on a block device.
func (m *Manager) mountDevice(e fstab.Entry, device, target string, flags uintptr, data string) error {
	c, err := inspectEntry(e, device)
	if err != nil {
		return err
	}
	if err := c.suits(e.Type); err != nil {
		return fmt.Errorf("%s %w", e.Device, err)
	}
	if e.ReadAheadKB >= 0 {
		m.setReadAhead(device, e.ReadAheadKB)
	}
	mount := func() error {
		source := device
		if m.cfg.Profile.Has(release.FstabDeviceNames) {
			source = e.Device
		}
		return m.timed("mount", target, func() error { return m.mount(source, target, e.Type, flags, data) })
	}
	check := func(force bool) error {
		return m.timed("fsck", target, func() error {
			if c.sound && !force {
				return nil
			}
			return m.check(e.Type, device, force)
		})
	}
	writable := flags&unix.MS_RDONLY == 0
	if writable && c.marked {
		if err := m.mark(e, c.size, markDone); err != nil {
			m.log.Warnf("%s is still marked as being formatted: %v", e.Device, err)
		}
	}
	forced := writable && c.unclean
	var damage error
	if e.Check || forced {
		damage = check(forced)
	}
	if writable && damage == nil && c.kind == kindExt {
		m.tune(e, device, c)
	}
	// Writing to what could not be repaired would only lose more.
	if damage == nil {
		err = mount()
		if writable && !forced && c.kind != "" && damaged(err) {
			if damage = check(true); damage == nil {
				err = mount()
			}
		}
		if e.Quota && errors.Is(err, unix.ESRCH) && m.dropQuota(e, device) {
			err = mount()
		}
	}
	if writable && (damage != nil || errors.Is(err, unix.EROFS) || errors.Is(err, unix.EACCES)) {
		return m.mountReadOnly(e, device, target, flags, data, damage, err)
	}
	if err := cmp.Or(damage, err); err != nil {
		return err
	}
	if !writable {
		Protect(device)
	} else if e.Grow || e.Resize {
		if err := m.growFileSystem(e, target, c); err != nil {
			m.log.Errorf("%s: cannot grow %s: %v", e.Pos, e.MountPoint, err)
		}
	}
	return nil
}

func damaged(err error) bool {
	return errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EUCLEAN) || errors.Is(err, unix.EBADMSG)
}

// mountReadOnly is the last resort for a volume that should be writable: its
// files can at least be read and rescued.
func (m *Manager) mountReadOnly(e fstab.Entry, device, target string, flags uintptr, data string, damage, refusal error) error {
	flags |= unix.MS_RDONLY
	err := m.mount(device, target, e.Type, flags, data)
	if errors.Is(err, unix.EROFS) && isExt(e.Type) { // its journal cannot be replayed
		err = m.mount(device, target, e.Type, flags, strings.TrimPrefix(data+",noload", ","))
	}
	if err != nil {
		return cmp.Or(damage, refusal)
	}
	reason := cmp.Or(damage, fmt.Errorf("%s is write-protected", e.Device))
	m.log.Errorf("%s: %s is mounted read-only: %v", e.Pos, e.MountPoint, reason)
	m.setTrouble(e.MountPoint, "read-only: "+reason.Error())
	return nil
}

// mount is mount(2), with its errors put in words.
func (m *Manager) mount(device, target, fsType string, flags uintptr, data string) error {
	if m.closed.Load() {
		return errors.New("the system is shutting down")
	}
	m.expect(target, false) // a remount that init is asked for is no failure
	err := unix.Mount(device, target, fsType, flags, data)
	switch {
	case err == nil:
		m.expect(target, flags&unix.MS_RDONLY == 0)
		return nil
	case errors.Is(err, unix.ENODEV):
		return fmt.Errorf("the kernel lacks the file system %q, or its module is not loaded: %w", fsType, err)
	case errors.Is(err, unix.ENOENT) && !exists(target):
		return fmt.Errorf("mount point %s: %w", target, err)
	case errors.Is(err, unix.ESRCH):
		return fmt.Errorf("%s keeps quotas, and the kernel lacks quota_v2, or that module is not loaded: %w", device, err)
	case damaged(err):
		return fmt.Errorf("the kernel refuses %s as %s with options %q (its log says why): %w", device, fsType, data, err)
	}
	return fmt.Errorf("mount %s on %s: %w", device, target, err)
}

// Protect makes a device read-only, so that no remount can write to it by
// mistake. Android does so too, and like it we do not insist.
func Protect(device string) {
	if fd, err := unix.Open(device, unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.IoctlSetPointerInt(fd, unix.BLKROSET, 1)
		_ = unix.Close(fd)
	}
}

func (m *Manager) setReadAhead(device string, kb int64) {
	dir := "/sys/class/block/" + filepath.Base(device)
	if exists(dir + "/partition") {
		dir += "/.." // the queue is the whole disk's
	}
	if err := setting.Write(dir+"/queue/read_ahead_kb", strconv.FormatInt(kb, 10)); err != nil {
		m.log.Warnf("cannot set the read-ahead of %s: %v", device, err)
	}
}

// splitOptions parts the options that are flags of mount(2) from those that
// the file system reads.
func splitOptions(options []string) (flags uintptr, data string) {
	var rest []string
	for _, option := range options {
		if flag, ok := mountFlag(option); ok {
			flags |= flag
		} else {
			rest = append(rest, option)
		}
	}
	return flags, strings.Join(rest, ",")
}

var mountFlags = []struct {
	word string
	flag uintptr
}{
	{"defaults", 0},
	{"rw", 0},
	{"ro", unix.MS_RDONLY},
	{"noatime", unix.MS_NOATIME},
	{"nodiratime", unix.MS_NODIRATIME},
	{"relatime", unix.MS_RELATIME},
	{"lazytime", unix.MS_LAZYTIME},
	{"noexec", unix.MS_NOEXEC},
	{"nosuid", unix.MS_NOSUID},
	{"nodev", unix.MS_NODEV},
	{"nosymfollow", unix.MS_NOSYMFOLLOW},
	{"sync", unix.MS_SYNCHRONOUS},
	{"remount", unix.MS_REMOUNT},
	{"bind", unix.MS_BIND},
	{"rec", unix.MS_REC},
	{"unbindable", unix.MS_UNBINDABLE},
	{"private", unix.MS_PRIVATE},
	{"slave", unix.MS_SLAVE},
	{"shared", unix.MS_SHARED},
}

func mountFlag(word string) (uintptr, bool) {
	for _, f := range mountFlags {
		if f.word == word {
			return f.flag, true
		}
	}
	return 0, false
}
