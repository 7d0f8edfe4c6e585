// Package fstab parses Android's fstab, from 4.3 to 15.
//
// A file may be source.MaxSize bytes long and hold MaxEntries entries of 16 KiB each.
package fstab

import (
	"cmp"
	"path"
	"strings"

	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// MaxEntries is the largest number of lines, comments aside, in one fstab.
const MaxEntries = 1024

// Entry is one line of an fstab.
type Entry struct {
	Pos        source.Pos
	Device     string
	MountPoint string
	Type       string
	Options    []string // the fourth column, for mount(2)

	// The rest comes from the fifth column.

	Wait            bool // wait for the device to appear
	Check           bool // run the file system's checker first
	Formattable     bool // format the device if it is blank
	NoFail          bool // a failure to mount is not an error
	FirstStage      bool // first_stage_mount
	Late            bool // latemount
	SlotSelect      bool // append the running slot's suffix to Device
	SlotSelectOther bool // append the other slot's
	Logical         bool // Device names a dynamic partition
	VoldManaged     bool
	RecoveryOnly    bool
	Encryptable     bool // may be encrypted, but need not be
	Quota           bool
	MetadataCsum    bool
	FSVerity        bool
	Resize          bool // enlarge the file system to fill its partition
	Grow            bool // first enlarge the partition to fill its disk
	Removable       bool // mount it whenever a device that matches is there

	// Verification and Encryption name the first flag that demands them, such
	// as "avb" or "fileencryption". They are empty if none does.
	Verification, Encryption string
	// EncryptionModes is the value of fileencryption.
	EncryptionModes string
	// AVB says that the device's vbmeta describes the partition. AVBKeys, if not
	// empty, names the keys of which one may have signed the partition's own vbmeta.
	AVB     bool
	AVBKeys string
	// Ignored names the flags that are known but have no field here: those
	// for vold, recovery, checkpoints and the like.
	Ignored []string

	// Sizes are in bytes, and 0 if not given.
	Length       int64 // of the file system; if negative, what it leaves unused
	ReservedSize int64
	EraseBlock   int64
	LogicalBlock int64
	ZramSize     int64
	ZramBacking  int64
	ZramPercent  int64 // zramsize as a share of memory
	ZramStreams  int64 // max_comp_streams

	// These are -1 if not given.
	SwapPriority int64
	ReadAheadKB  int64
}

// Mountable reports whether init is the one to mount e: it is not swap, a raw
// partition, or a volume of vold or recovery.
func (e Entry) Mountable() bool {
	switch e.Type {
	case "swap", "emmc", "mtd":
		return false
	}
	return !e.VoldManaged && !e.RecoveryOnly
}

// Find returns the device path of a tree's default fstab, or "". The suffixes
// are tried in order; Android's are the values of androidboot.fstab_suffix,
// androidboot.hardware and androidboot.hardware.platform.
func Find(root tree.Root, suffixes ...string) string {
	for _, suffix := range suffixes {
		if suffix == "" {
			continue
		}
		for _, dir := range []string{
			"/odm/etc", "/vendor/etc", "/system/etc", "/first_stage_ramdisk/system/etc", "", "/first_stage_ramdisk",
		} {
			if name := dir + "/fstab." + suffix; root.Exists(name) {
				return name
			}
		}
	}
	return ""
}

// Parse parses text, which source has decoded. Messages call it name. A line
// with an error gives no entry; the other lines still do.
func Parse(name, text string) ([]Entry, source.Problems) {
	var (
		entries  []Entry
		problems source.Problems
		lines    int
	)
	for pos, line := range source.Lines(name, text) {
		if lines++; lines > MaxEntries {
			problems.Errorf(pos, "syntax", "more than the limit of %d entries", MaxEntries)
			return nil, problems
		}
		if e, ok := parseLine(pos, line, &problems); ok {
			entries = append(entries, e)
		}
	}
	return entries, problems
}

func parseLine(pos source.Pos, line string, problems *source.Problems) (Entry, bool) {
	const maxLine = 16 << 10
	if len(line) > maxLine {
		problems.Errorf(pos, "syntax", "the line is longer than the limit of %d KiB", maxLine>>10)
		return Entry{}, false
	}
	words := source.AppendFields(nil, line)
	for i, word := range words {
		if word[0] == '#' {
			if words = words[:i]; i == 4 {
				problems.Warnf(pos, "fstab", "a comment stands in place of the fifth column: write \"defaults\" before it")
				words = append(words, "defaults")
			}
			break
		}
		if err := source.Stray(word); err != nil {
			problems.Errorf(pos, "syntax", "%v", err)
			return Entry{}, false
		}
	}
	if len(words) < 5 {
		problems.Errorf(pos, "syntax",
			"%d columns, but an entry has 5: device, mount point, type, options and flags (write \"defaults\" for none)", len(words))
		return Entry{}, false
	}
	if len(words) > 5 {
		hint := ""
		if strings.HasSuffix(words[3], ",") || strings.HasSuffix(words[4], ",") || words[4][0] == ',' || words[5][0] == ',' {
			hint = ": a space beside a comma splits a list into two columns; remove it"
		}
		problems.Warnf(pos, "fstab", "%q, after the fifth column, is ignored%s", strings.Join(words[5:], " "), hint)
	}
	e := Entry{
		Pos: pos, Device: words[0], MountPoint: words[1], Type: words[2],
		Options: splitList(words[3]), SwapPriority: -1, ReadAheadKB: -1,
	}
	for _, option := range e.Options {
		if key, value, _ := strings.Cut(option, "="); strings.HasSuffix(key, "context") {
			if err := source.StrayInContext(value); err != nil {
				problems.Errorf(pos, "syntax", "%v", err)
				return Entry{}, false
			}
		}
	}
	for _, flag := range splitList(words[4]) {
		if err := e.setFlag(flag); err != nil {
			problems.Warnf(pos, "fstab", "%v", err)
		}
	}
	// Android would drop a demand such as "verify" along with the rest.
	var dropped Entry
	for _, flag := range splitList(strings.Join(words[5:], ",")) {
		_ = dropped.setFlag(flag) // they have been reported
	}
	e.Verification, e.Encryption = cmp.Or(e.Verification, dropped.Verification), cmp.Or(e.Encryption, dropped.Encryption)
	e.AVB, e.AVBKeys = e.AVB || dropped.AVB, cmp.Or(e.AVBKeys, dropped.AVBKeys)
	if _, err := path.Match(e.Device, ""); e.Removable && (err != nil || !strings.HasPrefix(e.Device, "/dev/") || e.FirstStage || e.Formattable || e.Grow) {
		problems.Errorf(pos, "fstab", "removable needs a device such as /dev/block/removable/*, and excludes first_stage_mount, formattable and grow")
		return e, false
	}
	if e.Mountable() && e.MountPoint[0] != '/' {
		problems.Warnf(pos, "fstab", "mount point %q is not an absolute path, and is taken to start at /", e.MountPoint)
		e.MountPoint = "/" + e.MountPoint
	}
	if trimmed := strings.TrimRight(e.MountPoint, "/"); trimmed != "" {
		e.MountPoint = trimmed
	}
	return e, true
}

// splitList splits at commas outside double quotes, which protect the
// categories in context="u:object_r:t:s0:c1,c2". It drops "defaults".
func splitList(list string) []string {
	var items []string
	quoted, start := false, 0
	for i := 0; i <= len(list); i++ {
		if i < len(list) && list[i] == '"' {
			quoted = !quoted
		}
		if i == len(list) || list[i] == ',' && !quoted {
			if item := list[start:i]; item != "" && item != "defaults" {
				items = append(items, item)
			}
			start = i + 1
		}
	}
	return items
}
