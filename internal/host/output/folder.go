package output

import (
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/host/hosttool"
)

const (
	recordHeader = "seinit-output 1\n"
	// staging holds the new files until all are whole, and then the old ones.
	staging = ".seinit-unfinished"
)

// A Folder is where a command writes several files, perhaps among the user's own.
type Folder struct {
	Dir string
	// Record, if set, names a file in Dir that lists what was written, with checksums.
	Record string
	// Made is asked about a file, by its path in Dir, that Record does not vouch for.
	Made func(name string) bool
	// Stale names what an earlier run may have left, which goes if Made says that it did.
	Stale []string
}

// A record is a set of lines, each the Sum and the quoted path of a file.
type record map[string]bool

// Replace has fill write into an empty folder, and moves what it wrote to Dir.
// If that would lose a file that seinit did not make, or that was changed
// since, it moves nothing.
func (f Folder) Replace(fill func(dir string) error) error {
	if err := os.MkdirAll(f.Dir, 0o777); err != nil {
		return err
	}
	lock, err := os.Open(f.Dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	_ = unix.Flock(int(lock.Fd()), unix.LOCK_EX) // not every file system has locks
	work := filepath.Join(f.Dir, staging)
	defer os.RemoveAll(work)
	fresh, old := filepath.Join(work, "new"), filepath.Join(work, "old")
	if err := errors.Join(os.RemoveAll(work), os.MkdirAll(fresh, 0o777), os.MkdirAll(old, 0o777)); err != nil {
		return err
	}
	if err := fill(fresh); err != nil {
		return err
	}
	written := record{}
	if err := walk(fresh, ".", func(_, line string) error { written[line] = true; return nil }); err != nil {
		return err
	}
	known, err := f.readRecord()
	if err != nil {
		return err
	}
	maps.Copy(known, written)
	entries, err := os.ReadDir(fresh)
	if err != nil {
		return err
	}
	var names []string
	for _, e := range entries {
		if err := f.vouch(e.Name(), known); err != nil {
			return err
		}
		names = append(names, e.Name())
	}
	for _, name := range slices.Concat(f.Stale, known.tops()) {
		if !slices.Contains(names, name) && f.vouch(name, known) == nil {
			names = append(names, name)
		}
	}
	// Until the last move, the record vouches for both the old files and the new.
	if err := f.writeRecord(known); err != nil {
		return err
	}
	if err := swap(f.Dir, fresh, old, names); err != nil {
		return err
	}
	return f.writeRecord(written)
}

// vouch returns an error unless all at and below top may be lost, and then adds it to known.
func (f Folder) vouch(top string, known record) error {
	if _, err := os.Lstat(filepath.Join(f.Dir, top)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return walk(f.Dir, top, func(name, line string) error {
		if !known[line] && (f.Made == nil || !f.Made(name)) {
			return fmt.Errorf("%s is in the way: seinit did not write it, or it has changed since; move it, or name another folder. Nothing was written",
				filepath.Join(f.Dir, name))
		}
		known[line] = true
		return nil
	})
}

// swap moves names from dir to old and from fresh to dir, and on failure moves them back.
func swap(dir, fresh, old string, names []string) error {
	var done [][2]string
	for _, name := range names {
		here := filepath.Join(dir, name)
		for _, move := range [][2]string{{here, filepath.Join(old, name)}, {filepath.Join(fresh, name), here}} {
			if err := os.Rename(move[0], move[1]); err == nil {
				done = append(done, move)
			} else if !errors.Is(err, fs.ErrNotExist) {
				for _, move := range slices.Backward(done) {
					err = errors.Join(err, os.Rename(move[1], move[0]))
				}
				return err
			}
		}
	}
	return nil
}

// walk gives the path in dir, and the line for a record, of all but the folders at and below top.
func walk(dir, top string, visit func(name, line string) error) error {
	return filepath.WalkDir(filepath.Join(dir, top), func(file string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		sum, err := Sum(file)
		name, relErr := filepath.Rel(dir, file)
		if err = errors.Join(err, relErr); err != nil {
			return err
		}
		return visit(name, sum+" "+strconv.Quote(name)+"\n")
	})
}

// Sum returns a word that changes with a file's content, or a symlink's target.
// It guards against accidents only, and is quick enough for a disk image.
func Sum(file string) (string, error) {
	info, err := os.Lstat(file)
	if err != nil {
		return "", err
	}
	crc := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	switch info.Mode().Type() {
	case fs.ModeSymlink:
		target, err := os.Readlink(file)
		_, _ = io.WriteString(crc, target)
		return fmt.Sprintf("link:%08x", crc.Sum32()), err
	case 0:
		f, err := os.Open(file)
		if err != nil {
			return "", err
		}
		defer f.Close()
		// Most of a disk image is holes, and reading those takes ten times as long as summing them.
		w := &zeroFiller{w: crc}
		err = hosttool.CopySparse(w, 0, f, 0, info.Size())
		w.fill(info.Size())
		return fmt.Sprintf("%d:%08x", info.Size(), crc.Sum32()), err
	}
	return "special", nil
}

// A zeroFiller takes writes in the order of their offsets, and passes them on with zeros between them.
type zeroFiller struct {
	w  hash.Hash
	at int64
}

var zeros [64 << 10]byte

func (z *zeroFiller) fill(to int64) {
	for z.at < to {
		n, _ := z.w.Write(zeros[:min(to-z.at, int64(len(zeros)))]) // a hash never fails
		z.at += int64(n)
	}
}

func (z *zeroFiller) WriteAt(p []byte, at int64) (int, error) {
	z.fill(at)
	z.at += int64(len(p))
	return z.w.Write(p)
}

// tops returns the entries of the folder under which the record has files.
func (r record) tops() (names []string) {
	for line := range r {
		_, quoted, _ := strings.Cut(strings.TrimSpace(line), " ")
		name, _ := strconv.Unquote(quoted)
		if top, _, _ := strings.Cut(name, "/"); filepath.IsLocal(top) && top != "." && top != staging && !slices.Contains(names, top) {
			names = append(names, top)
		}
	}
	return names
}

func (f Folder) readRecord() (record, error) {
	r := record{}
	if f.Record == "" {
		return r, nil
	}
	file := filepath.Join(f.Dir, f.Record)
	data, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	} else if err != nil {
		return nil, err
	}
	lines, ok := strings.CutPrefix(strings.ReplaceAll(string(data), "\r\n", "\n"), recordHeader)
	if !ok {
		return nil, fmt.Errorf("%s:1: the format is not %q; name another folder", file, strings.TrimSpace(recordHeader))
	}
	for line := range strings.Lines(lines) {
		r[strings.TrimSpace(line)+"\n"] = true
	}
	return r, nil
}

func (f Folder) writeRecord(r record) error {
	if f.Record == "" {
		return nil
	}
	return hosttool.Replace(filepath.Join(f.Dir, f.Record), func(out *os.File) error {
		_, err := out.WriteString(recordHeader + strings.Join(slices.Sorted(maps.Keys(r)), ""))
		return err
	})
}
