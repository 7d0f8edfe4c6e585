package filesync

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// unfinished is a failure that has come while the host is still sending a file.
type unfinished struct{ error }

func (u unfinished) Unwrap() error { return u.error }

// skipFile reads the rest of a file. The host looks for an answer only when it
// has sent all of it, and would take an early close for a lost device.
func (t *transfer) skipFile() { _, _ = t.receive(io.Discard) }

// receive copies a file's data to w, and returns its time.
func (t *transfer) receive(w io.Writer) (mtime uint32, err error) {
	buf, filled := t.space(), 0
	for {
		id, number, err := t.next()
		switch {
		case errors.Is(err, io.EOF):
			return 0, io.ErrUnexpectedEOF
		case err != nil:
			return 0, err
		case id == "DONE":
			_, err := w.Write(buf[:filled])
			return number, err
		case id != "DATA":
			return 0, fmt.Errorf("%+q in the middle of a file", id)
		case number > maxData:
			return 0, fmt.Errorf("%d bytes of data in one message; the limit is %d", number, maxData)
		}
		if _, err := io.ReadFull(t.in, buf[filled:][:number]); err != nil {
			return 0, err
		}
		// Whole blocks spare the file system from reading or clearing the rest of one.
		if filled += int(number); filled > len(buf)-maxData {
			whole := filled &^ 4095
			if _, err := w.Write(buf[:whole]); err != nil {
				return 0, unfinished{err}
			}
			filled = copy(buf, buf[whole:filled])
		}
	}
}

// push takes PATH,MODE.
func (t *transfer) push(request string) error {
	comma := strings.LastIndex(request, ",")
	mode, err := strconv.ParseUint(request[comma+1:], 0, 32)
	if comma <= 0 || err != nil {
		return unfinished{fmt.Errorf("want PATH,MODE, not %+q", request)}
	}
	name := request[:comma]
	if mode&unix.S_IFMT == unix.S_IFLNK {
		err = t.pushLink(name)
	} else if inPlace(name) {
		err = t.pushInPlace(name)
	} else {
		err = t.pushFile(name, uint32(mode))
	}
	if err == nil {
		t.put("OKAY", 0)
	}
	return err
}

// inPlace reports whether name is a device or a setting of the kernel, which can
// be written to but not replaced.
func inPlace(name string) bool {
	var st unix.Stat_t
	var sfs unix.Statfs_t
	if unix.Stat(name, &st) != nil {
		return false
	}
	if st.Mode&unix.S_IFMT != unix.S_IFREG {
		return true
	}
	return unix.Statfs(name, &sfs) == nil && sfs.Blocks == 0 && uint32(sfs.Type) != unix.RAMFS_MAGIC && sfs.Type != unix.TMPFS_MAGIC
}

func (t *transfer) pushInPlace(name string) error {
	f, err := os.OpenFile(name, os.O_WRONLY|unix.O_NOCTTY, 0)
	if err != nil {
		return unfinished{err}
	}
	_, err = t.receive(f)
	return errors.Join(err, f.Close())
}

// replace has create make a file under another name, and then gives it its own,
// so that whatever goes wrong, the old one stays.
func replace(name string, create func(temporary string) (mtime uint32, err error)) error {
	dir, _ := path.Split(name)
	temporary := dir + fmt.Sprintf(".adb-%016x", rand.Uint64())
	mtime, err := create(temporary)
	if err == nil {
		when := unix.NsecToTimespec(int64(mtime) * 1e9)
		_ = unix.UtimesNanoAt(unix.AT_FDCWD, temporary, []unix.Timespec{when, when}, unix.AT_SYMLINK_NOFOLLOW) // not every file system can
		if err = unix.Rename(temporary, name); err != nil {
			err = &fs.PathError{Op: "replace", Path: name, Err: err}
		}
	}
	if err != nil {
		_ = unix.Unlink(temporary) // it may not have been made
		if failure, ok := errors.AsType[*fs.PathError](err); ok && failure.Path == temporary {
			failure.Path = name
		}
	}
	return err
}

func (t *transfer) pushFile(name string, mode uint32) error {
	return replace(name, func(temporary string) (uint32, error) {
		var f *os.File
		place, err := t.labels.create(name, unix.S_IFREG, func() (err error) {
			f, err = os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
			return err
		})
		if err != nil {
			return 0, unfinished{err}
		}
		mtime, err := t.receive(f)
		if err == nil {
			err = place.own(f, mode)
		}
		if closeErr := f.Close(); err == nil {
			err = closeErr
		}
		return mtime, err
	})
}

func (t *transfer) pushLink(name string) error {
	var target linkTarget
	mtime, err := t.receive(&target)
	if err != nil {
		return err
	}
	return replace(name, func(temporary string) (uint32, error) {
		_, err := t.labels.create(name, unix.S_IFLNK, func() error {
			if err := unix.Symlink(string(bytes.TrimRight(target, "\x00")), temporary); err != nil {
				return &fs.PathError{Op: "symlink", Path: name, Err: err}
			}
			return nil
		})
		return mtime, err
	})
}

type linkTarget []byte

func (l *linkTarget) Write(p []byte) (int, error) {
	if len(*l)+len(p) > unix.PathMax {
		return 0, unix.ENAMETOOLONG
	}
	*l = append(*l, p...)
	return len(p), nil
}
