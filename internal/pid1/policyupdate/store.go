package policyupdate

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/pkg/tree"
)

// A slot is a file of the store. An update's slot is its state, and each change
// of state is one rename, so a power cut leaves either the old or the new.
type slot string

const (
	incoming slot = "incoming" // being written; no boot looks at it
	pending  slot = "pending"  // taken, but neither confirmed nor tried by a boot
	trying   slot = "trying"   // a boot has begun under it
	good     slot = "good"     // confirmed
	previous slot = "previous" // what was good before that
	failed   slot = "failed"   // given up
)

// note is no update: it says, for the next boot to report, how this one went wrong.
const note slot = "note"

// baseline is none either: it says how the system was doing before the update on trial.
const baseline slot = "baseline"

const (
	maxBaseline = 64 << 10
	noteHeader  = "seinit-policy-note 1\n"
	maxNote     = 512
)

// failedBoots names an empty file, which a full disk still has room for. It
// says that the last n boots all ended in a critical failure under the good update.
func failedBoots(n int) slot { return slot("failed-boots-" + strconv.Itoa(n)) }

// The store's format is this line, then each file as "NAME SIZE\n" and its bytes.
const storeHeader = "seinit-policy-store 1\n"

// imageFile is stored with a bundle's files. It says which image took the update.
const imageFile = "image"

// maxStored leaves room for the manifest and the lines between the files.
const maxStored = bundle.MaxSize + 64<<10

// A store is /data/policy, where only init writes.
type store struct{ folder }

func openStore(root tree.Root) (store, error) {
	d, err := openFolder(root, storeDir)
	return store{d}, err
}

// createStore leaves the folder's label to the policy's type_transition.
func createStore(root tree.Root) (store, error) {
	if s, err := openStore(root); !errors.Is(err, fs.ErrNotExist) {
		return s, err
	}
	if err := unix.Mkdir(root.LinkPath(storeDir), 0o700); err != nil {
		return store{}, fmt.Errorf("%s: %w", storeDir, err)
	}
	s, err := openStore(root)
	if err == nil {
		// The new name lives in /data itself.
		_ = unix.Syncfs(s.fd())
	}
	return s, err
}

func (s store) has(name slot) bool {
	var st unix.Stat_t
	return unix.Fstatat(s.fd(), string(name), &st, unix.AT_SYMLINK_NOFOLLOW) == nil
}

func (s store) remove(name slot) {
	if unix.Unlinkat(s.fd(), string(name), 0) == nil {
		_ = s.Sync()
	}
}

// move is durable when it returns.
func (s store) move(from, to slot) error {
	err := unix.Renameat(s.fd(), string(from), s.fd(), string(to))
	if err == nil {
		err = s.Sync()
	}
	return s.fault(from, err)
}

// promote makes an update the good one, and keeps the one that was. If it is cut
// short, the next boot finds no good update and takes the previous one back.
func (s store) promote(name slot) error {
	s.clearFailedBoots()
	if s.has(name) && s.has(good) {
		if err := s.move(good, previous); err != nil {
			return err
		}
	}
	err := s.move(name, good)
	if err == nil {
		s.remove(note)
	}
	return err
}

func (s store) clearFailedBoots() {
	for n := range failureLimit {
		s.remove(failedBoots(n + 1))
	}
}

func (s store) countFailedBoots() int {
	n := failureLimit
	for n > 0 && !s.has(failedBoots(n)) {
		n--
	}
	return n
}

// writeNote does what it can: without a note, the next boot only knows less well why.
func (s store) writeNote(text string) {
	_ = s.write(note, []byte(noteHeader+text[:min(len(text), maxNote)]))
}

func (s store) readNote() string {
	data, _ := s.Read(string(note), len(noteHeader)+maxNote)
	if text, ok := bytes.CutPrefix(data, []byte(noteHeader)); ok {
		return string(text)
	}
	return ""
}

func (s store) fault(name slot, err error) error {
	if err == nil {
		return nil
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("%s/%s: %w", storeDir, name, err)
}

// stage writes an update to the incoming slot.
func (s store) stage(b *bundle.Bundle, image string) error {
	files := b.Contents()
	files[imageFile] = []byte(image)
	return s.write(incoming, pack(files))
}

// write replaces a file, durably but not in one step.
func (s store) write(name slot, data []byte) error {
	s.remove(name)
	f, err := s.open(string(name), unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, unix.S_IFREG)
	if err != nil {
		return s.fault(name, err)
	}
	defer f.Close()
	if _, err = f.Write(data); err == nil {
		err = errors.Join(f.Sync(), s.Sync())
	}
	return s.fault(name, err)
}

// load checks a stored update as it would a new one: /data can be written while the system is off.
func (s store) load(name slot, trust bundle.Trust) (b *bundle.Bundle, image string, err error) {
	data, err := s.Read(string(name), maxStored)
	var files bundle.Memory
	if err == nil {
		files, err = unpack(data)
	}
	if err == nil {
		b, err = bundle.Read(files, trust)
	}
	return b, string(files[imageFile]), s.fault(name, err)
}

func pack(files bundle.Memory) []byte {
	data := []byte(storeHeader)
	names, _ := files.Names()
	for _, name := range names {
		data = append(fmt.Appendf(data, "%s %d\n", name, len(files[name])), files[name]...)
	}
	return data
}

func unpack(data []byte) (bundle.Memory, error) {
	data, ok := bytes.CutPrefix(data, []byte(storeHeader))
	if !ok {
		return nil, errors.New("damaged, or of a later format")
	}
	files := bundle.Memory{}
	for len(data) > 0 {
		line, rest, _ := bytes.Cut(data, []byte("\n"))
		name, digits, _ := bytes.Cut(line, []byte(" "))
		size, err := strconv.Atoi(string(digits[:min(len(digits), 20)]))
		if err != nil || size < 0 || size > len(rest) || len(files) > bundle.MaxFiles+2 {
			return nil, errors.New("damaged")
		}
		files[string(name)], data = rest[:size], rest[size:]
	}
	// Without it nothing would be checked on a debug image.
	if files[bundle.Manifest] == nil {
		return nil, errors.New("damaged")
	}
	return files, nil
}
