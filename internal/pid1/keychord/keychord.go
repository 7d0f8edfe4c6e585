// Package keychord watches the input devices for keys that are held down together.
package keychord

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
)

// Chord is a set of key codes.
type Chord struct {
	Name string
	Keys []int
}

// eventSize is that of the kernel's struct input_event: a time of two longs, then type, code and value.
const eventSize = int(2*unsafe.Sizeof(uintptr(0)) + 8)

const lookEvery = 10 * time.Second

type watcher struct {
	log     *klog.Logger
	chords  []Chord
	pressed func(name string)

	mu   sync.Mutex
	down map[string]map[int]bool // the keys held on each open device
}

// Watch calls pressed each time the last key of a chord goes down. The keys may
// be on different devices of dir, also on those that come later. It learns of
// those from inotify if notify is set, and else by looking now and then.
func Watch(log *klog.Logger, dir string, notify bool, chords []Chord, pressed func(name string)) error {
	w := &watcher{log: log, chords: chords, pressed: pressed, down: map[string]map[int]bool{}}
	if !notify {
		log.Go("key chords", func() {
			for ; ; time.Sleep(lookEvery) {
				w.openAll(dir)
			}
		})
		return nil
	}
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return os.NewSyscallError("inotify", err)
	}
	changes := os.NewFile(uintptr(fd), dir)
	const appears = unix.IN_CREATE | unix.IN_MOVED_TO | unix.IN_ONLYDIR
	parent := -1
	scan := func() {
		// The folder itself comes with the first device.
		if _, err := unix.InotifyAddWatch(fd, dir, appears); err != nil && parent < 0 {
			parent, _ = unix.InotifyAddWatch(fd, filepath.Dir(dir), appears)
			_, _ = unix.InotifyAddWatch(fd, dir, appears)
		}
		w.openAll(dir)
	}
	scan()
	log.Go("key chords", func() {
		for buf := make([]byte, 4096); ; scan() {
			if _, err := changes.Read(buf); err != nil {
				log.Errorf("key chords: %v", err)
				return
			}
		}
	})
	return nil
}

func (w *watcher) openAll(dir string) {
	names, _ := filepath.Glob(dir + "/event*")
	for _, name := range names {
		w.open(name)
	}
}

func (w *watcher) open(name string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.down[name] != nil {
		return
	}
	device, err := os.Open(name)
	if err != nil {
		w.log.Errorf("key chords: %v", err)
		return
	}
	w.down[name] = map[int]bool{}
	w.log.Go("key chords", func() {
		buf := make([]byte, 32*eventSize)
		for n, err := device.Read(buf); err == nil; n, err = device.Read(buf) {
			for event := range slices.Chunk(buf[:n-n%eventSize], eventSize) {
				for _, chord := range w.apply(name, event[eventSize-8:]) {
					w.pressed(chord)
				}
			}
		}
		_ = device.Close() // it was unplugged
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.down, name)
	})
}

// apply notes an event, and returns the chords that it completes.
func (w *watcher) apply(device string, event []byte) (complete []string) {
	const release, press = 0, 1
	kind, key, value := binary.NativeEndian.Uint16(event), int(binary.NativeEndian.Uint16(event[2:])), binary.NativeEndian.Uint32(event[4:])
	if kind != unix.EV_KEY {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.down[device][key] = value != release
	for _, c := range w.chords {
		if value == press && slices.Contains(c.Keys, key) && !slices.ContainsFunc(c.Keys, w.isUp) {
			complete = append(complete, c.Name)
		}
	}
	return complete
}

func (w *watcher) isUp(key int) bool {
	for _, keys := range w.down {
		if keys[key] {
			return false
		}
	}
	return true
}
