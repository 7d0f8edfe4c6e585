package mounts

import (
	"errors"
	"os"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/mountinfo"
)

// watchEvery is how often Watch looks. The kernel gives no notice when an error makes a file system read-only.
const watchEvery = 5 * time.Second

const turnedReadOnly = "read-only: it stopped taking writes while running"

// Watch reports each file system on a block device that turns read-only, until the shutdown.
func (m *Manager) Watch() {
	failed := map[string]bool{}
	for range time.Tick(watchEvery) {
		table, _ := mountinfo.Read() // short of descriptors, it looks again later
		if m.closed.Load() {
			return
		}
		for _, t := range table {
			if !strings.HasPrefix(t.Source, "/dev/") {
				continue
			}
			writable := t.Writable() && !aborted(t)
			switch was := m.expect(t.Dir, writable); {
			case was && !writable:
				m.log.Errorf("%s has turned read-only; if an error on its disk is why, the kernel's log says which, and the next boot checks it", t.Dir)
				m.setTrouble(t.Dir, turnedReadOnly)
				failed[t.Dir] = true
			case writable && failed[t.Dir]:
				m.setTrouble(t.Dir, "")
				delete(failed, t.Dir)
			}
		}
	}
}

// expect notes whether a mount point is writable, and returns whether it was.
func (m *Manager) expect(dir string, writable bool) (was bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	was, m.writable[dir] = m.writable[dir], writable
	return was
}

// aborted reports whether an ext4 refuses writes though the table calls it writable, as newer kernels have
// it after an error. A sync tells, but may write, so it is tried only once the file system has had errors.
func aborted(t mountinfo.Mount) bool {
	link, _ := os.Readlink("/sys/dev/block/" + t.Device)
	count, err := os.ReadFile("/sys/fs/ext4/" + path.Base(link) + "/errors_count")
	if err != nil || strings.TrimSpace(string(count)) == "0" {
		return false
	}
	dir, err := os.Open(t.Dir)
	if err == nil {
		err = errors.Join(dir.Sync(), dir.Close())
	}
	return errors.Is(err, unix.EROFS) || errors.Is(err, unix.EIO)
}
