package boot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/clock"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	savedClock  = "/data/misc/clock.saved"
	clockHeader = "seinit-clock 1\n"
	// saveEvery is how far a power cut can set the clock back.
	saveEvery = time.Hour
)

// A timekeeper keeps the clock from starting before the image's date or the last
// shutdown. It is nil for an image with no date, such as Android's, and then does nothing.
type timekeeper struct {
	log   *klog.Logger
	floor time.Time

	mu       sync.Mutex
	restored bool
}

func newTimekeeper(log *klog.Logger, root tree.Root) *timekeeper {
	floor, err := clock.Floor(root)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		log.Errorf("%v", err)
	}
	k := &timekeeper{log: log, floor: floor}
	k.restore()
	log.Go("saving the time", func() {
		for range time.Tick(saveEvery) {
			k.save()
		}
	})
	return k
}

// restore may be called whenever /data may have appeared. It looks at the
// image's date each time, since a driver that has just been loaded may have set the clock.
func (k *timekeeper) restore() {
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.restored {
		return
	}
	k.advance(k.floor, "the image's date")
	saved, err := readClock(savedClock)
	if k.restored = !errors.Is(err, fs.ErrNotExist); err == nil {
		k.advance(saved, "when the system last ran")
	} else if k.restored {
		k.log.Warnf("ignoring %s: %v", savedClock, err)
	}
}

func (k *timekeeper) advance(to time.Time, why string) {
	behind := time.Until(to)
	if behind <= 0 {
		return
	}
	if err := clock.Step(behind + time.Microsecond); err != nil {
		k.log.Errorf("cannot set the clock: %v", err)
		return
	}
	k.log.Infof("moved the clock forward to %s, %s", to.UTC().Format(time.RFC3339), why)
}

func (k *timekeeper) save() {
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	// A board need not have a /data, or a writable one.
	if err := writeClock(savedClock, time.Now()); err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.EROFS) {
		k.log.Errorf("cannot save the time: %v", err)
	}
}

func readClock(file string) (time.Time, error) {
	f, err := os.OpenFile(file, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return time.Time{}, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, 64))
	if err != nil {
		return time.Time{}, err
	}
	seconds, ok := strings.CutPrefix(string(data), clockHeader)
	if !ok {
		return time.Time{}, fmt.Errorf("it does not start with %q", clockHeader)
	}
	return clock.Parse(seconds)
}

// writeClock rounds up, so that the next boot starts after every time that this one has seen.
func writeClock(file string, now time.Time) error {
	next := file + ".next"
	_ = os.Remove(next) // left by a power cut
	f, err := os.OpenFile(next, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(f, "%s%d\n", clockHeader, now.Unix()+1)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(next, file)
}
