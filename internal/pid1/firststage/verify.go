package firststage

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/linux/devicemapper"
	"github.com/seinit/seinit/internal/pid1/mounts"
	"github.com/seinit/seinit/internal/ueventd/devices"
	"github.com/seinit/seinit/pkg/fstab"
	"github.com/seinit/seinit/pkg/tree"
)

// VerityModeVariable tells the second stage that a partition is verified, and in which mode.
const VerityModeVariable = "INIT_VERITY_MODE"

// A verifier holds what the ramdisk trusts, for use after the root has changed.
type verifier struct {
	*stage
	key    []byte
	keys   map[string][][]byte // by the value of avb_keys
	vbmeta []*avb.VBMeta       // the first, and those that it chains to
	off    bool                // as mounts.VerityIsOff says
	// protected holds the outcome for each entry that has been tried.
	protected map[placement]error
}

type placement struct{ device, mountPoint string }

// newVerifier reads the device's vbmeta, if an entry asks for it and there is something to
// check it against. A key in the ramdisk is a promise: the system may then not go unverified.
func (s *stage) newVerifier(entries []fstab.Entry, system fstab.Volume) (*verifier, error) {
	v := &verifier{stage: s, keys: map[string][][]byte{}, protected: map[placement]error{}}
	var err error
	if v.key, err = os.ReadFile(avb.KeyFile); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	if i := slices.IndexFunc(system, func(e fstab.Entry) bool { return !wantsAVB(e) }); v.key != nil && i >= 0 {
		return nil, fmt.Errorf("%s: the ramdisk has %s, and this line lacks the flag avb", system[i].Pos, avb.KeyFile)
	}
	if s.params.Get("verifiedbootstate") == "orange" && slices.ContainsFunc(entries, wantsAVB) {
		_, _ = s.waitForBlock([]string{byName + avb.Partition + s.mounts.SlotSuffix()}, 0) // if it is not there, it turns nothing off
		if v.off = s.mounts.VerityIsOff(); v.off {
			s.log.Warnf("the device is unlocked, and its vbmeta turns verification off")
			return v, nil
		}
	}
	trusted := v.key != nil || s.params.Get("vbmeta.digest") != ""
	for _, e := range entries {
		if e.AVBKeys != "" {
			v.keys[e.AVBKeys] = readKeys(e.AVBKeys)
		}
		if e.AVB && trusted && v.vbmeta == nil {
			if err := v.load(); err != nil {
				return nil, err
			}
		}
	}
	return v, nil
}

func wantsAVB(e fstab.Entry) bool { return e.AVB || e.AVBKeys != "" }

// readKeys takes a folder, or files with colons between them.
func readKeys(where string) (keys [][]byte) {
	if where == "" {
		return nil
	}
	files, _ := filepath.Glob(where + "/*")
	for _, file := range append(files, strings.Split(where, ":")...) {
		if key, err := os.ReadFile(file); err == nil {
			keys = append(keys, key)
		}
	}
	return keys
}

// load reads the device's vbmeta and those that it chains to.
func (v *verifier) load() error {
	suffix := v.mounts.SlotSuffix()
	first, err := v.readVBMeta(byName+avb.Partition+suffix, v.key)
	named := first
	if err != nil && v.hasSlots() { // the nodes are then needed to fall back on the other slot
		named, _ = v.readVBMeta(byName+slots.Parse(suffix).Other().Of(avb.Partition), nil)
	}
	if err := v.aliasSlots(named); err != nil {
		v.log.Errorf("no update can be installed: %v", err)
	}
	if err != nil {
		return err
	}
	v.vbmeta = []*avb.VBMeta{first}
	for _, chain := range first.Chains {
		device := byName + chain.Partition
		if !chain.Slotless {
			device += suffix
		}
		if exists(mounts.MapperDir + path.Base(device)) {
			device = mounts.MapperDir + path.Base(device)
		}
		next, err := v.readVBMeta(device, chain.Key)
		if err != nil {
			return err
		}
		v.vbmeta = append(v.vbmeta, next)
	}
	if want := v.params.Get("vbmeta.digest"); want != "" {
		h := crypto.SHA256.New()
		if v.params.Get("vbmeta.hash_alg") == "sha512" {
			h = crypto.SHA512.New()
		}
		for _, m := range v.vbmeta {
			h.Write(m.Bytes)
		}
		if got := fmt.Sprintf("%x", h.Sum(nil)); got != want {
			return fmt.Errorf("%s%s%s is not the vbmeta that goes with this kernel: its digest is %.16s, and androidboot.vbmeta.digest is %.16s", byName, avb.Partition, suffix, got, want)
		}
	}
	return nil
}

// readVBMeta insists on key, unless that is nil.
func (v *verifier) readVBMeta(device string, key []byte) (*avb.VBMeta, error) {
	if _, err := v.deviceNumbers(device); err != nil {
		return nil, err
	}
	file, err := os.Open(device)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	size, _ := file.Seek(0, io.SeekEnd) // without it, no footer is looked for
	m, err := avb.Read(file, size)
	if err == nil && key != nil {
		err = m.SignedBy(key)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", device, err)
	}
	return m, nil
}

// errNoTrust leaves an entry to the rule for demands that cannot be met.
var errNoTrust = errors.New("there is no key")

// tree finds the signed description of an entry's partition: in its own vbmeta, or else in the device's.
func (v *verifier) tree(e fstab.Entry) (avb.Tree, error) {
	name := strings.TrimSuffix(strings.TrimSuffix(path.Base(e.Device), "_a"), "_b")
	err := errNoTrust
	var from []*avb.VBMeta
	if keys := append(readKeys(e.AVBKeys), v.keys[e.AVBKeys]...); e.AVBKeys != "" && (keys != nil || v.key != nil) {
		var own *avb.VBMeta
		if own, err = v.readVBMeta(e.Device, nil); err == nil {
			if own.Key != nil && slices.ContainsFunc(keys, func(key []byte) bool { return bytes.Equal(key, own.Key) }) {
				from = []*avb.VBMeta{own}
			} else {
				err = fmt.Errorf("%s is not signed with a key in %s", e.Device, e.AVBKeys)
			}
		}
	}
	if from == nil && e.AVB {
		from = v.vbmeta
	}
	if from == nil {
		return avb.Tree{}, err
	}
	if from[0].Disabled && v.key != nil {
		return avb.Tree{}, errors.New("the vbmeta turns verification off, which a ramdisk with a key does not allow")
	} else if from[0].Disabled {
		return avb.Tree{}, errNoTrust
	}
	for _, m := range from {
		if t, ok := m.Tree(name); ok {
			return t, nil
		}
	}
	return avb.Tree{}, fmt.Errorf("the vbmeta has no hash tree for %s", name)
}

// protect makes the verified view of a volume, which is then mounted in its place.
func (v *verifier) protect(volume fstab.Volume) error {
	i := slices.IndexFunc(volume, wantsAVB)
	if i < 0 || v.off {
		return nil
	}
	e := volume[i]
	at := placement{e.Device, e.MountPoint}
	if err, tried := v.protected[at]; tried {
		return err
	}
	t, err := v.tree(e)
	if err == nil {
		err = v.create(e, t)
	}
	v.protected[at] = nil
	if err != nil && !errors.Is(err, errNoTrust) {
		v.protected[at] = fmt.Errorf("%s: cannot verify %s: %w", e.Pos, e.MountPoint, err)
	}
	return v.protected[at]
}

func (v *verifier) create(e fstab.Entry, t avb.Tree) error {
	mode, err := v.mounts.VerityMode()
	if err != nil {
		return err
	}
	// On our own image nobody would end a loop of restarts, so the read fails, and package slot does the rest.
	if v.params.Get("veritymode") == "" && release.Detect(tree.Device()).Own() {
		mode.Option = ""
	}
	holder, err := v.deviceNumbers(e.Device)
	if err != nil {
		return err
	}
	v.awaitVerity()
	name := mounts.VerityName(e)
	target := devicemapper.Target{Sectors: uint64(t.Size / 512), Type: "verity", Parameters: t.Table(holder, mode.Option)}
	if err := devicemapper.Create(name, true, []devicemapper.Target{target}); err != nil {
		return err
	}
	mounts.Protect(e.Device)
	_ = os.Setenv(VerityModeVariable, mode.Name) // fails only for a bad name
	// The kernel names a corrupted device by its numbers alone, also on a quiet console.
	v.log.Warnf("%s is verified as it is read from %s, which is device %s", e.MountPoint, e.Device, holder)
	_, err = devices.WaitForBlock(v.log, v.params, []string{mounts.MapperDir + name}, deviceWait)
	return err
}
