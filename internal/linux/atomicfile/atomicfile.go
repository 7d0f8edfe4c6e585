// Package atomicfile replaces a file in one step, by renaming a temporary one over
// it. A reader finds the old content or the new, and a failure leaves the old.
package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Write replaces a file that has one writer, and waits for the disk, so that a
// power cut also leaves the old content or the new.
func Write(name string, perm fs.FileMode, data []byte) error {
	return Replace(name, perm, func(f *os.File) error {
		_, err := f.Write(data)
		return errors.Join(err, f.Sync())
	})
}

// Replace has fill write the new content of a file that has one writer. The
// temporary file is always NAME.new, so power cuts leave at most one behind.
// The umask does not apply to perm.
func Replace(name string, perm fs.FileMode, fill func(*os.File) error) error {
	_ = os.Remove(name + ".new") // if it stays, the next call says so
	f, err := os.OpenFile(name+".new", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	return finish(f, name, perm, fill)
}

// ReplaceShared is Replace for a folder that holds a user's files, or that several
// programs write. The temporary file has a new name, which builds take for an editor's backup.
func ReplaceShared(name string, perm fs.FileMode, fill func(*os.File) error) error {
	f, err := os.CreateTemp(filepath.Dir(name), ".seinit-*~")
	if err != nil {
		return err
	}
	return finish(f, name, perm, fill)
}

func finish(f *os.File, name string, perm fs.FileMode, fill func(*os.File) error) error {
	err := errors.Join(f.Chmod(perm), fill(f), f.Close())
	if err == nil {
		err = os.Rename(f.Name(), name)
	}
	if err != nil {
		_ = os.Remove(f.Name()) // err says more than a second failure would
	}
	return err
}
