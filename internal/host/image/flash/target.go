package flash

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/mountinfo"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
)

// A Target is a whole disk, or a plain file that stands for one. It is held
// open from inspection to writing, so that it cannot become another disk.
type Target struct {
	Path  string
	Model string
	Size  int64

	file  *os.File
	block bool
}

// Open opens a target that is safe to write to. force allows a fixed disk.
func Open(path string, force bool) (*Target, error) {
	var st unix.Stat_t
	if err := unix.Stat(path, &st); err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	t := &Target{Path: path, Model: "plain file"}
	flags := os.O_RDWR
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG:
	case unix.S_IFBLK:
		disk, err := filepath.EvalSymlinks(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(st.Rdev), unix.Minor(st.Rdev)))
		if err != nil {
			return nil, fmt.Errorf("cannot tell what %s is: %w", path, err)
		}
		if err := t.inspect(disk, force); err != nil {
			return nil, err
		}
		// The kernel then refuses a disk that it uses in any way, and mounts
		// nothing from it while we write.
		t.block, flags = true, flags|unix.O_EXCL
	default:
		return nil, fmt.Errorf("%s is neither a disk nor a plain file", path)
	}
	var err error
	switch t.file, err = os.OpenFile(path, flags, 0); {
	case errors.Is(err, syscall.EBUSY):
		return nil, fmt.Errorf("%s is in use: mounted, as swap, or under RAID, LVM or encryption", path)
	case errors.Is(err, fs.ErrPermission):
		// sudo has a PATH of its own, without ~/.local/bin.
		self, _ := hosttool.Self()
		return nil, fmt.Errorf("%w; run it as `sudo %s flash`", err, cmp.Or(self, "seinit"))
	case err != nil:
		return nil, err
	}
	if t.Size, err = t.file.Seek(0, io.SeekEnd); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

// Close releases the target.
func (t *Target) Close() error { return t.file.Close() }

func attribute(dir, name string) string {
	text, _ := os.ReadFile(filepath.Join(dir, name))
	return strings.TrimSpace(string(text))
}

// inspect looks at a block device's folder in /sys.
func (t *Target) inspect(disk string, force bool) error {
	words := strings.Fields(attribute(disk, "device/vendor") + " " + attribute(disk, "device/model") + " " + attribute(disk, "device/name"))
	if t.Model = strings.Join(words, " "); t.Model == "" {
		t.Model = "unknown model"
	}
	if attribute(disk, "partition") != "" {
		return fmt.Errorf("%s is a partition; name the whole disk, %s", t.Path, filepath.Base(filepath.Dir(disk)))
	}
	if where := mountPoint(disk); where != "" {
		return fmt.Errorf("%s is mounted at %s; unmount it first", t.Path, where)
	}
	if attribute(disk, "ro") == "1" {
		return fmt.Errorf("%s is read-only; is the card's lock switch on?", t.Path)
	}
	if size := attribute(disk, "queue/logical_block_size"); size != fmt.Sprint(gpt.SectorSize) {
		return fmt.Errorf("%s has sectors of %s bytes, and the image of %d", t.Path, size, gpt.SectorSize)
	}
	// A card in a built-in slot does not count as removable to the kernel.
	if attribute(disk, "removable") != "1" && attribute(disk, "device/type") != "SD" && !force {
		return fmt.Errorf("%s (%s) is a fixed disk, not a removable one; --force writes to it anyway", t.Path, t.Model)
	}
	return nil
}

// mountPoint returns a place where the disk or a partition of it is mounted.
func mountPoint(disk string) string {
	numbers := map[string]bool{attribute(disk, "dev"): true}
	children, _ := os.ReadDir(disk)
	for _, child := range children {
		if strings.HasPrefix(child.Name(), filepath.Base(disk)) {
			numbers[attribute(disk, child.Name()+"/dev")] = true
		}
	}
	table, _ := mountinfo.Read() // without it, the kernel still refuses a disk that is in use
	for _, m := range table {
		if numbers[m.Device] {
			return m.Dir
		}
	}
	return ""
}

// settle puts what was written on the medium, and forgets it, so that reading
// it back tests the medium and not the kernel's cache.
func (t *Target) settle() error {
	if err := t.file.Sync(); err != nil {
		return err
	}
	return unix.Fadvise(int(t.file.Fd()), 0, 0, unix.FADV_DONTNEED)
}

// rescan shows the new partitions to the kernel. That needs root, and without
// it they show once the card is put in again.
func (t *Target) rescan() {
	if t.block {
		_ = unix.IoctlSetInt(int(t.file.Fd()), unix.BLKRRPART, 0)
	}
}
