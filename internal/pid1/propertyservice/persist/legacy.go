package persist

import (
	"errors"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/valid"
)

// readLegacy reads the layout of Android 8 and earlier: a file for each property.
func (f *File) readLegacy(dir int) error {
	fd, err := unix.Openat(dir, ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: f.dir, Err: err}
	}
	folder := os.NewFile(uintptr(fd), f.dir)
	defer folder.Close()
	names, err := folder.Readdirnames(0)
	if err != nil {
		return err
	}
	f.values, f.dirty = map[string]string{}, f.MakesEmpty
	for _, name := range names {
		if !strings.HasPrefix(name, Prefix) {
			continue
		}
		value, err := readLegacyValue(dir, name)
		if err != nil {
			f.log.Errorf("%s/%s is left where it is, and not loaded: %v", f.dir, name, err)
			continue
		}
		f.values[name], f.dirty = value, true
		f.migrated = append(f.migrated, name)
	}
	return nil
}

func readLegacyValue(dir int, name string) (string, error) {
	data, st, err := readAt(dir, name, valid.MaxValue)
	if err != nil {
		return "", err
	}
	// Android's test of a file that only init can have written.
	if st.Mode&0o077 != 0 || int(st.Uid) != os.Geteuid() || int(st.Gid) != os.Getegid() || st.Nlink != 1 {
		return "", errors.New("it must belong to root, be closed to others and have no other hard link")
	}
	return string(data), errors.Join(valid.Name(name), valid.Value(name, string(data)))
}
