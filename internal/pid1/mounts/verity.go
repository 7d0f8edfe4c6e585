package mounts

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/linux/devicemapper"
	"github.com/seinit/seinit/pkg/fstab"
)

// VeritySuffix ends the name of every verified view.
const VeritySuffix = "-verity"

// VerityName is the device-mapper's name for the verified view of an entry's partition.
func VerityName(e fstab.Entry) string { return verityPartition(e) + VeritySuffix }

func verityPartition(e fstab.Entry) string {
	if e.MountPoint == "/" {
		return "system"
	}
	return path.Base(e.MountPoint)
}

// verified reports whether the first stage has made a verified view of an entry's partition.
func verified(e fstab.Entry) bool { return e.Verification != "" && exists(MapperDir+VerityName(e)) }

// A VerityMode says what the kernel does when it reads an altered block.
type VerityMode struct {
	// Name is the value of androidboot.veritymode, and Option the kernel's word for it.
	Name, Option string
	number       int // Android's, in partition.NAME.verified
}

// VerityMode returns the mode that the boot loader asks for.
func (m *Manager) VerityMode() (VerityMode, error) {
	name := cmp.Or(m.param("veritymode"), "enforcing")
	for _, mode := range []VerityMode{{"enforcing", "restart_on_corruption", 2}, {"panicking", "panic_on_corruption", 2}, {"logging", "ignore_corruption", 1}, {"eio", "", 0}} {
		if mode.Name == name {
			return mode, nil
		}
	}
	return VerityMode{}, fmt.Errorf("androidboot.veritymode is %q; want enforcing, panicking, eio or logging", name)
}

// VerityIsOff reports whether the owner of an unlocked Android device has turned verification off in its vbmeta.
func (m *Manager) VerityIsOff() bool {
	if m.cfg.Profile.Own() || m.param("verifiedbootstate") != "orange" {
		return false
	}
	file, err := os.Open("/dev/block/by-name/" + avb.Partition + m.SlotSuffix())
	if err != nil {
		return false
	}
	defer file.Close()
	header := make([]byte, avb.BlockSize)
	_, _ = io.ReadFull(file, header) // what is missing sets no flag
	return avb.Disables(header)
}

// PublishVerity sets the properties that say which partitions are verified, and how.
func (m *Manager) PublishVerity() error {
	entries, err := m.ReadFstab("")
	if errors.Is(err, ErrNoFstab) {
		return nil
	}
	for _, e := range entries {
		if !verified(e) {
			continue
		}
		mode, err := m.VerityMode()
		if err != nil {
			return err
		}
		name := "partition." + verityPartition(e) + ".verified"
		m.set(name, fmt.Sprint(mode.number))
		const algorithmAt, digestAt = 7, 8
		table, err := devicemapper.Table(VerityName(e))
		if words := strings.Fields(table); len(words) > digestAt {
			m.set(name+".hash_alg", words[algorithmAt])
			m.set(name+".root_digest", words[digestAt])
		} else {
			return fmt.Errorf("cannot read the table of %s: %w", filepath.Join(MapperDir, VerityName(e)), err)
		}
	}
	return err
}
