package policyupdate

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/tree"
)

// maxEntries is how many names a folder with an update may hold.
const maxEntries = 1024

var errSymlink = errors.New("it is a symlink, which init does not follow in /data")

// A folder is an open directory of /data. It is reached, and its files are
// opened, without following a symlink.
type folder struct{ *os.File }

// openFolder opens a device path below /data.
func openFolder(root tree.Root, name string) (folder, error) {
	f, err := os.OpenFile(root.Path(dataDir), os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return folder{}, err
	}
	for elem := range strings.SplitSeq(strings.TrimPrefix(name, dataDir+"/"), "/") {
		parent := folder{f}
		f, err = parent.open(elem, unix.O_RDONLY, unix.S_IFDIR)
		parent.Close()
		if err != nil {
			return folder{}, fmt.Errorf("%s: %w", name, err)
		}
	}
	return folder{f}, nil
}

// open refuses a file of another type than wanted. It looks before it opens, as
// opening a device can have effects, and again after, as the name may have moved.
func (d folder) open(name string, flags int, fileType uint32) (*os.File, error) {
	var st unix.Stat_t
	check := func() error {
		switch got := uint32(st.Mode) & unix.S_IFMT; {
		case got == fileType:
			return nil
		case got == unix.S_IFLNK:
			return errSymlink
		case fileType == unix.S_IFDIR:
			return unix.ENOTDIR
		}
		return errors.New("not a regular file")
	}
	if unix.Fstatat(d.fd(), name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil {
		if err := check(); err != nil {
			return nil, err
		}
	}
	fd, err := unix.Openat(d.fd(), name, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, err
	}
	if err = unix.Fstat(fd, &st); err == nil {
		err = check()
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

func (d folder) fd() int { return int(d.Fd()) }

// Names implements bundle.Folder.
func (d folder) Names() ([]string, error) {
	names, err := d.Readdirnames(maxEntries + 1)
	if len(names) > maxEntries {
		return nil, fmt.Errorf("more than the limit of %d names in the folder", maxEntries)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return names, err
}

// Read implements bundle.Folder.
func (d folder) Read(name string, limit int) ([]byte, error) {
	f, err := d.open(name, unix.O_RDONLY, unix.S_IFREG)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	data := make([]byte, min(info.Size(), int64(limit)+1))
	_, err = io.ReadFull(f, data)
	return data, err
}
