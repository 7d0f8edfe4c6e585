package fstab

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// setFlag applies one word of the fifth column.
func (e *Entry) setFlag(flag string) error {
	name, value, hasValue := strings.Cut(flag, "=")
	if field := e.switchFor(name); field != nil && !hasValue {
		*field = true
		return nil
	}
	var err error
	switch name {
	case "verify", "verifyatboot", "avb_keys", "avb_hashtree_digest", "avb":
		e.Verification, e.AVB = cmp.Or(e.Verification, name), e.AVB || name == "avb"
		if name == "avb_keys" {
			e.AVBKeys = value
		}
	case "forceencrypt", "forcefdeorfbe", "fileencryption", "keydirectory", "metadata_encryption":
		e.Encryption = cmp.Or(e.Encryption, name)
		if name == "fileencryption" {
			e.EncryptionModes = value
		}
	case "encryptable":
		e.Encryptable = true
	case "voldmanaged":
		e.VoldManaged = true
		if _, part, _ := strings.Cut(value, ":"); part != "auto" && setNumber(new(int64), part, -1, math.MaxInt32) != nil {
			err = errors.New("want LABEL:NUMBER or LABEL:auto")
		}
	case "length":
		err = setNumber(&e.Length, value, math.MinInt64, math.MaxInt64)
	case "swapprio":
		err = setNumber(&e.SwapPriority, value, -1, math.MaxInt16)
	case "max_comp_streams":
		err = setNumber(&e.ZramStreams, value, 0, math.MaxInt32)
	case "readahead_size_kb":
		err = setNumber(&e.ReadAheadKB, value, 0, 16<<10)
	case "zramsize":
		if percent, ok := strings.CutSuffix(value, "%"); ok {
			err = setNumber(&e.ZramPercent, percent, 0, 200)
		} else {
			err = setSize(&e.ZramSize, value)
		}
	case "zram_backingdev_size", "zram_loopback_size":
		err = setSize(&e.ZramBacking, value)
	case "reservedsize":
		err = setSize(&e.ReservedSize, value)
	case "eraseblk":
		err = setBlockSize(&e.EraseBlock, value)
	case "logicalblk":
		err = setBlockSize(&e.LogicalBlock, value)
	case "nonremovable", "noemulatedsd", "notrim", "sysfs_path", "checkpoint", "fscompress", "wrappedkey",
		"device", "zoned_device", "zram_loopback_path", "zram_backing_dev_path", "overlayfs_remove_missing_lowerdir":
		e.Ignored = append(e.Ignored, name)
	default:
		if strings.HasPrefix(name, "avb") { // Android takes any such word for "avb"
			e.Verification, e.AVB = cmp.Or(e.Verification, "avb"), true
		}
		return fmt.Errorf("unknown flag %q", flag)
	}
	if err != nil {
		return fmt.Errorf("flag %q has a bad value: %w", flag, err)
	}
	return nil
}

// switchFor returns the field of a flag that takes no value, or nil.
func (e *Entry) switchFor(name string) *bool {
	switch name {
	case "wait":
		return &e.Wait
	case "check":
		return &e.Check
	case "formattable":
		return &e.Formattable
	case "nofail":
		return &e.NoFail
	case "first_stage_mount":
		return &e.FirstStage
	case "latemount":
		return &e.Late
	case "slotselect":
		return &e.SlotSelect
	case "slotselect_other":
		return &e.SlotSelectOther
	case "logical":
		return &e.Logical
	case "recoveryonly":
		return &e.RecoveryOnly
	case "quota":
		return &e.Quota
	case "metadata_csum":
		return &e.MetadataCsum
	case "fsverity":
		return &e.FSVerity
	case "resize":
		return &e.Resize
	case "grow":
		return &e.Grow
	case "removable":
		return &e.Removable
	}
	return nil
}

// setNumber takes decimal and 0x numbers. As on Android, a leading 0 is not octal.
func setNumber(field *int64, text string, lowest, highest int64) error {
	base := 10
	if hex, ok := strings.CutPrefix(strings.ToLower(text), "0x"); ok {
		text, base = hex, 16
	}
	n, err := strconv.ParseInt(text, base, 64)
	if err != nil {
		return errors.New("want a whole number")
	}
	if n < lowest || n > highest {
		return fmt.Errorf("want a number from %d to %d", lowest, highest)
	}
	*field = n
	return nil
}

func setSize(field *int64, text string) error {
	shift := 0
	if text != "" {
		if i := strings.IndexByte("kmgt", text[len(text)-1]|0x20); i >= 0 {
			text, shift = text[:len(text)-1], 10*(i+1)
		}
	}
	var n int64
	if setNumber(&n, text, 0, math.MaxInt64>>shift) != nil {
		return errors.New("want a size such as 4096, 128M or 2G")
	}
	*field = n << shift
	return nil
}

func setBlockSize(field *int64, text string) error {
	var n int64
	if setNumber(&n, text, 4096, math.MaxInt64) != nil || n&(n-1) != 0 {
		return errors.New("want a power of two, 4096 or more")
	}
	*field = n
	return nil
}
