// Package savedstate carries over from one boot to the next what a small board
// forgets: the time, and a seed for the kernel's random numbers.
package savedstate

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/atomicfile"
	"github.com/seinit/seinit/internal/linux/clock"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	// firstSave comes when a new /data has its folders, and the kernel some entropy.
	firstSave = time.Minute
	// saveEvery is how far a power cut can set the clock back.
	saveEvery = time.Hour
	// leastPause keeps a program that sets the clock all the time from wearing out the disk.
	leastPause = 10 * time.Second
)

// A Keeper restores and saves the state. A nil one does nothing.
type Keeper struct {
	log *klog.Logger
	// restored spares later mounts from waiting for mu while a save waits for the disk.
	restored atomic.Bool

	mu    sync.Mutex
	clock savedClock
	seed  savedSeed
}

// Start keeps the clock from starting before the image's date. It returns nil
// for an image with no date, such as Android's, whose framework does all this.
func Start(log *klog.Logger, root tree.Root) *Keeper {
	floor, err := clock.Floor(root)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		log.Error(err)
	}
	k := &Keeper{
		log:   log,
		clock: savedClock{log: log, file: "/data/misc/clock.saved", floor: floor, sys: systemClock{}},
		seed:  savedSeed{log: log, file: "/data/misc/random.seed", pool: "/dev/urandom"},
	}
	k.Restore()
	log.Go("saving the time", k.keepSaving)
	return k
}

// Restore is called whenever /data may have appeared.
func (k *Keeper) Restore() {
	if k == nil || k.restored.Load() {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.clock.restore()
	used := k.seed.restore()
	if k.restored.Store(k.clock.restored); used {
		// A power cut must not give the next boot the same seed. The boot does not wait for the disk.
		k.log.Go("replacing the random seed", k.Save)
	}
}

// Save writes the state to /data.
func (k *Keeper) Save() {
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, err := range []error{k.clock.save(), k.seed.save()} {
		// A board need not have a /data, or a writable one.
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.EROFS) {
			k.log.Errorf("cannot save for the next boot: %v", err)
		}
	}
}

// keepSaving also saves when the clock has been set, so that a power cut does not undo a correction.
func (k *Keeper) keepSaving() {
	steps, err := clock.WatchSteps()
	if err != nil {
		k.log.Errorf("the time is saved only at shutdown: %v", err)
		return
	}
	for wait := firstSave; ; wait = saveEvery {
		time.Sleep(leastPause)
		steps.Wait(wait - leastPause)
		k.Save()
	}
}

// read returns what follows the header of a small file.
func read(file, header string) (string, error) {
	f, err := os.OpenFile(file, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, 512))
	rest, ok := strings.CutPrefix(string(data), header)
	if err == nil && !ok {
		err = fmt.Errorf("it does not start with %q", header)
	}
	return rest, err
}

func write(file string, perm fs.FileMode, header, rest string) error {
	return atomicfile.Write(file, perm, []byte(header+rest))
}
