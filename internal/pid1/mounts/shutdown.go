package mounts

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/mountinfo"
	"github.com/seinit/seinit/internal/linux/setting"
)

// busyGrace is how long a killed process gets to let go of its files.
const busyGrace = time.Second

// Shutdown syncs, and leaves every file system on a block device clean. Other
// processes should be gone by now. It returns within the limit even if a device
// hangs, and nothing can be mounted afterwards.
func (m *Manager) Shutdown(limit time.Duration) error {
	m.closed.Store(true)
	return m.log.Within(limit, "syncing and unmounting", func() error { return m.release(time.Now().Add(limit)) })
}

func (m *Manager) release(deadline time.Time) error {
	unix.Sync()
	m.releaseSwap()
	forceAt := time.Now().Add(min(busyGrace, time.Until(deadline)/2))
	for forced := false; ; time.Sleep(20 * time.Millisecond) {
		busy, err := unmountWritable()
		if err != nil || busy == nil {
			if forced {
				unix.Sync() // waits for the lock that the last remount still holds
			}
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("still writable: %s", strings.Join(busy, ", "))
		}
		if !forced && time.Now().After(forceAt) {
			// The kernel's emergency remount overrides open files. It runs in
			// the background, so the next rounds see when it is through.
			m.log.Warnf("%s still in use: forcing it read-only", strings.Join(busy, ", "))
			m.log.Error(setting.Write("/proc/sysrq-trigger", "u"))
			forced = true
		}
	}
}

func (m *Manager) releaseSwap() {
	m.mu.Lock()
	pinned := slices.Clone(m.pinned)
	m.mu.Unlock()
	for _, device := range pinned {
		if err := m.SwapOff(device); err != nil && !errors.Is(err, unix.EINVAL) {
			m.log.Warnf("%v", err)
		}
		if strings.HasPrefix(device, "/dev/") { // zram holds its backing file until reset
			if err := setting.Write(zramDir(device)+"/reset", "1"); err != nil {
				m.log.Warnf("%v", err)
			}
		}
	}
}

// unmountWritable makes one round, last mount first, and returns the mount
// points that are still writable.
//
// The remount is what leaves a file system clean: an unmount alone does not
// while a bind mount, another namespace or a detached mount still holds it.
func unmountWritable() (busy []string, err error) {
	table, err := mountinfo.Read()
	for i, t := range slices.Backward(table) {
		if !t.Writable() || !strings.HasPrefix(t.Source, "/dev/") || t.Source == "/dev/fuse" {
			continue
		}
		// What is mounted on top would take the remount in its place.
		for _, above := range slices.Backward(table[i+1:]) {
			if above.Dir == t.Dir && t.Dir != "/" {
				_ = unix.Unmount(above.Dir, unix.MNT_DETACH)
			}
		}
		err := unix.Mount("", t.Dir, "", unix.MS_REMOUNT|unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV, "")
		if t.Dir != "/" && (err == nil || !errors.Is(err, unix.EBUSY)) && unix.Unmount(t.Dir, 0) == nil {
			continue
		}
		if err != nil {
			busy = append(busy, t.Dir)
		}
	}
	return busy, err
}
