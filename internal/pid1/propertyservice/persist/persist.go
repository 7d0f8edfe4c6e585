// Package persist keeps persist.* properties in Android's file under
// /data/property. It follows no symlink there, and overwrites nothing that it
// could not read.
package persist

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
)

const (
	// Dir is the folder's device path.
	Dir = "/data/property"
	// MaxSize is the size in bytes of the largest file that is read or written.
	MaxSize = 8 << 20

	fileName = "persistent_properties"
	tempName = fileName + ".tmp"
)

// A File is the stored properties. It holds no descriptor between calls, so
// /data can be unmounted. It is not safe for concurrent use.
type File struct {
	// MakesEmpty has Load write the file even if there is no property to put in it, as Android does.
	MakesEmpty bool

	dir string
	log *klog.Logger

	values map[string]string // nil until the disk has been read
	dirty  bool              // the disk may not hold exactly values
	// damaged is the content of a damaged file, until a copy of it is safe.
	damaged []byte
	// migrated are the files of the older layout, until the new file is safe.
	migrated []string
}

// New returns the File in dir, whose last element may not be a symlink.
func New(dir string, log *klog.Logger) *File { return &File{dir: dir, log: log} }

// Load reads the disk anew, repairs or migrates what needs it, and puts staged
// values in force. With an error it still returns the values that it has.
func (f *File) Load() (map[string]string, error) {
	*f = File{MakesEmpty: f.MakesEmpty, dir: f.dir, log: f.log}
	err := f.withDir(func(dir int) error {
		if err := f.read(dir); err != nil {
			return err
		}
		f.applyStaged()
		if !f.dirty {
			return nil
		}
		return f.write(dir, f.values)
	})
	return maps.Clone(f.values), err
}

func (f *File) applyStaged() {
	for name, value := range f.values {
		if target, staged := strings.CutPrefix(name, StagedPrefix); staged {
			delete(f.values, name)
			if f.dirty = true; strings.HasPrefix(target, Prefix) {
				f.values[target] = value
			}
		}
	}
}

// Store adds changes to the file. When it returns nil they survive a power cut.
func (f *File) Store(changes map[string]string) error {
	return f.change(func(values map[string]string) { maps.Copy(values, changes) })
}

// Remove takes a property out of the file.
func (f *File) Remove(name string) error {
	return f.change(func(values map[string]string) { delete(values, name) })
}

func (f *File) change(edit func(map[string]string)) error {
	return f.withDir(func(dir int) error {
		if f.values == nil {
			if err := f.read(dir); err != nil {
				return err
			}
		}
		next := maps.Clone(f.values)
		if edit(next); !f.dirty && maps.Equal(next, f.values) {
			return nil
		}
		return f.write(dir, next)
	})
}

func (f *File) withDir(use func(dir int) error) error {
	dir, err := unix.Open(f.dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
		return fmt.Errorf("%s is a symlink or a file, not a folder", f.dir)
	} else if err != nil {
		return &fs.PathError{Op: "open", Path: f.dir, Err: err}
	}
	defer unix.Close(dir)
	return use(dir)
}

// errUnfit marks a file that will never be readable, however often it is tried.
var errUnfit = errors.New("not a plain file of a possible size")

func readAt(dir int, name string, limit int64) ([]byte, *unix.Stat_t, error) {
	fd, err := unix.Openat(dir, name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ELOOP) || errors.Is(err, unix.ENXIO) {
		return nil, nil, errUnfit
	} else if err != nil {
		return nil, nil, err
	}
	file := os.NewFile(uintptr(fd), name)
	defer file.Close()
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return nil, nil, err
	}
	if st.Mode&unix.S_IFMT != unix.S_IFREG || st.Size > limit {
		return nil, nil, errUnfit
	}
	data := make([]byte, st.Size)
	n, err := io.ReadFull(file, data)
	return data[:n], &st, err
}

// read sets f.values, unless it fails in a way that may pass.
func (f *File) read(dir int) error {
	data, _, err := readAt(dir, fileName, MaxSize)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return f.readLegacy(dir)
	case errors.Is(err, errUnfit), errors.Is(err, unix.EIO), errors.Is(err, unix.EUCLEAN), errors.Is(err, unix.EBADMSG):
		// It cannot be copied, so it is moved.
		if failure := f.setAside(dir, fileName, err.Error()); failure != nil {
			return failure
		}
		f.values, _ = decode(data)
		f.dirty = true
	case err != nil:
		return &fs.PathError{Op: "read", Path: f.dir + "/" + fileName, Err: err}
	default:
		var intact bool
		if f.values, intact = decode(data); !intact {
			f.log.Errorf("%s/%s is damaged; %d properties could be read", f.dir, fileName, len(f.values))
			f.damaged, f.dirty = data, true
		}
	}
	return nil
}

// setAside gives the file from a name that no earlier damaged file has.
func (f *File) setAside(dir int, from, why string) error {
	for n := 1; ; n++ {
		to := fileName + ".damaged." + strconv.Itoa(n)
		var st unix.Stat_t
		err := unix.Fstatat(dir, to, &st, unix.AT_SYMLINK_NOFOLLOW)
		if err == nil {
			continue
		}
		if errors.Is(err, fs.ErrNotExist) {
			err = unix.Renameat(dir, from, dir, to)
		}
		if err != nil {
			return fmt.Errorf("cannot set aside %s/%s (%s): %w", f.dir, fileName, why, err)
		}
		f.log.Errorf("%s/%s is set aside as %s: %s", f.dir, fileName, to, why)
		return nil
	}
}

// write replaces the file, so that a power cut at any moment leaves the old
// content or the new.
func (f *File) write(dir int, values map[string]string) error {
	data := encode(values)
	if len(data) > MaxSize {
		return fmt.Errorf("the persistent properties would take more than %d MiB", MaxSize>>20)
	}
	// A copy is set aside, not the file itself: were the power cut after a move,
	// the next boot would find no properties at all.
	if f.damaged != nil {
		if err := f.writeTemp(dir, f.damaged); err != nil {
			return err
		}
		if err := f.setAside(dir, tempName, "it is damaged"); err != nil {
			return err
		}
		f.damaged = nil
	}
	if err := f.writeTemp(dir, data); err != nil {
		return err
	}
	f.dirty = true
	err := unix.Renameat(dir, tempName, dir, fileName)
	if err == nil {
		err = unix.Fsync(dir)
	}
	if err != nil {
		return &fs.PathError{Op: "replace", Path: f.dir + "/" + fileName, Err: err}
	}
	f.values, f.dirty = values, false
	for _, name := range f.migrated {
		_ = unix.Unlinkat(dir, name, 0) // one that stays is never read again
	}
	f.migrated = nil
	return nil
}

func (f *File) writeTemp(dir int, data []byte) error {
	// Always a new file: one that is there could be a link to something else.
	create := func() (int, error) {
		return unix.Openat(dir, tempName, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	}
	fd, err := create()
	if errors.Is(err, fs.ErrExist) {
		if err = unix.Unlinkat(dir, tempName, 0); err == nil {
			fd, err = create()
		}
	}
	if err != nil {
		return &fs.PathError{Op: "create", Path: f.dir + "/" + tempName, Err: err}
	}
	file := os.NewFile(uintptr(fd), f.dir+"/"+tempName)
	defer file.Close()
	if _, err = file.Write(data); err == nil {
		err = file.Sync()
	}
	if err != nil {
		_ = unix.Unlinkat(dir, tempName, 0)
	}
	return err
}
