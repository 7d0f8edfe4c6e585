package savedstate

import (
	"crypto/sha256"
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
)

const seedHeader = "seinit-seed 1\n"

// A savedSeed makes one boot's random numbers depend on all the boots before. The
// kernel is not told to count it as entropy, since a copied card has a copied seed.
type savedSeed struct {
	log        *klog.Logger
	file, pool string

	last     string
	restored bool
}

// restore reports whether it has just used a seed.
func (s *savedSeed) restore() bool {
	if s.restored {
		return false
	}
	seed, err := read(s.file, seedHeader)
	if errors.Is(err, fs.ErrNotExist) {
		return false
	}
	if s.restored = true; err == nil {
		s.last, err = seed, s.mix(seed)
	}
	if err != nil {
		s.log.Warnf("ignoring %s: %v", s.file, err)
		return false
	}
	s.log.Infof("mixed the saved seed into the kernel's random numbers")
	return true
}

func (s *savedSeed) mix(seed string) error {
	pool, err := os.OpenFile(s.pool, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = pool.WriteString(seed)
	return errors.Join(err, pool.Close())
}

// save hashes the last seed into the next, so that one which is made before the
// kernel has entropy is no worse than the one that it replaces.
func (s *savedSeed) save() error {
	s.restore() // /data may have come without a word
	fresh := make([]byte, sha256.Size)
	// It does not wait for entropy. A kernel before 5.6 lacks the flag, and may then have none to give.
	if _, err := unix.Getrandom(fresh, unix.GRND_INSECURE); err != nil {
		_, _ = unix.Getrandom(fresh, unix.GRND_NONBLOCK)
	}
	next := sha256.Sum256(append(fresh, s.last...))
	err := write(s.file, 0o600, seedHeader, string(next[:]))
	if err == nil {
		s.last, s.restored = string(next[:]), true
	}
	return err
}
