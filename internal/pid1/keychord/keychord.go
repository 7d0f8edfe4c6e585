// Package keychord watches the input devices for keys that are held down together.
package keychord

import (
	"encoding/binary"
	"os"
	"slices"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/kernelversion"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/plug"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/tree"
)

// eventSize is that of the kernel's struct input_event: a time of two longs, then type, code and value.
const eventSize = int(2*unsafe.Sizeof(uintptr(0)) + 8)

const lookEvery = 10 * time.Second

type watcher struct {
	log     *klog.Logger
	chords  []*rc.Service // those with keycodes
	pressed func(name string)

	mu   sync.Mutex
	down map[plug.Node]map[int]bool // the keys held on each open device
}

// StartServices starts a service each time the last of its keycodes goes down. The keys may be on
// different devices, also on those that come later. On a release image, it does so only while adbd runs.
func StartServices(log *klog.Logger, services *supervisor.Supervisor, property func(name string) string, debug, hasPolicy bool) {
	chords := slices.DeleteFunc(services.Definitions(), func(def *rc.Service) bool { return len(def.Keycodes) == 0 })
	if len(chords) == 0 {
		return
	}
	w := &watcher{log: log, chords: chords, down: map[plug.Node]map[int]bool{}}
	w.pressed = func(name string) {
		if !debug && property("init.svc.adbd") != supervisor.Running {
			log.Warnf("the key chord of service '%s' is ignored: this is a release image, and adbd is not running", name)
			return
		}
		log.Infof("starting service '%s' from its key chord", name)
		log.Error(services.Do(supervisor.Start, name))
	}
	const pattern = "/dev/input/event*"
	// From 5.4 on inotify needs the permission watch, which policies older than Android 11 do not know.
	if !hasPolicy || !kernelversion.AtLeast(5, 4) || tree.Device().Exists(selinux.Mount+"/class/dir/perms/watch") {
		plug.Watch(log, pattern, w.openAll)
		return
	}
	log.Go("key chords", func() {
		for ; ; time.Sleep(lookEvery) {
			w.openAll(plug.Match(pattern))
		}
	})
}

func (w *watcher) openAll(nodes []plug.Node) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, node := range nodes {
		if w.down[node] != nil {
			continue
		}
		device, err := os.Open(node.Path)
		if w.log.Check("watch for key chords", err); err == nil {
			w.down[node] = map[int]bool{}
			w.log.Go("key chords", func() { w.read(node, device) })
		}
	}
}

// read returns when the device is unplugged.
func (w *watcher) read(node plug.Node, device *os.File) {
	defer device.Close()
	buf := make([]byte, 32*eventSize)
	for n, err := device.Read(buf); err == nil; n, err = device.Read(buf) {
		for event := range slices.Chunk(buf[:n-n%eventSize], eventSize) {
			for _, chord := range w.apply(node, event[eventSize-8:]) {
				w.pressed(chord)
			}
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.down, node)
}

// apply notes an event, and returns the chords that it completes.
func (w *watcher) apply(device plug.Node, event []byte) (complete []string) {
	const release, press = 0, 1
	kind, key, value := binary.NativeEndian.Uint16(event), int(binary.NativeEndian.Uint16(event[2:])), binary.NativeEndian.Uint32(event[4:])
	if kind != unix.EV_KEY {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.down[device][key] = value != release
	for _, c := range w.chords {
		if value == press && slices.Contains(c.Keycodes, key) && !slices.ContainsFunc(c.Keycodes, w.isUp) {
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
