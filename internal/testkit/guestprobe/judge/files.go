package main

import (
	"encoding/binary"
	"fmt"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/mountinfo"
)

func cat(name string) string {
	data, err := os.ReadFile(name)
	if err != nil {
		return "absent"
	}
	return strconv.Quote(string(data))
}

func stat(name string) string {
	info, err := os.Lstat(name)
	var st unix.Stat_t
	if err != nil || unix.Lstat(name, &st) != nil {
		return "absent"
	}
	label := make([]byte, 256)
	n, _ := unix.Lgetxattr(name, "security.selinux", label)
	answer := fmt.Sprintf("%v %d:%d %s", info.Mode(), st.Uid, st.Gid, shortLabel(string(label[:max(n, 0)])))
	if target, err := os.Readlink(name); err == nil {
		answer += " -> " + target
	}
	return answer
}

func shortLabel(label string) string {
	return strings.NewReplacer("u:object_r:", "", "u:r:", "", ":s0", "", "\x00", "").Replace(label)
}

// mount describes all that is mounted on a folder, lowest first.
func mount(dir string) string {
	var layers []string
	for _, m := range mountinfo.Parse(contents("/proc/self/mountinfo")) {
		if m.Dir != dir {
			continue
		}
		source := m.Source
		if name := field("/sys/class/block/"+path.Base(source)+"/uevent", "PARTNAME="); name != "" {
			source = path.Join(path.Dir(source), "("+name+")")
		}
		words := []string{
			m.Type, strings.TrimRight(source, "0123456789"), m.Root, strings.Join(m.Options, ","),
			strings.NewReplacer(",seclabel", "", ",inode64", "").Replace(strings.Join(m.SuperOptions, ",")),
		}
		for _, propagation := range m.Propagation {
			words = append(words, strings.TrimRight(propagation, ":0123456789"))
		}
		layers = append(layers, strings.Join(words, " "))
	}
	if layers == nil {
		return "nothing"
	}
	return strings.Join(layers, " + ")
}

// superblock reads fields of the ext4 on a scenario's disk.
func superblock(disk string, aspects []string) (string, error) {
	f, err := os.Open("/dev/block/by-name/" + disk)
	if err != nil {
		return "", err
	}
	defer f.Close()
	block := make([]byte, 1024)
	if _, err := f.ReadAt(block, 1024); err != nil {
		return "", err
	}
	word := func(at int) uint32 { return binary.LittleEndian.Uint32(block[at:]) }
	if uint16(word(0x38)) != unix.EXT4_SUPER_MAGIC {
		return "no ext4", nil
	}
	const quota, checksums, verity = 0x100, 0x400, 0x8000
	features := word(0x64)
	locked, _ := unix.IoctlGetUint32(int(f.Fd()), unix.BLKROGET)
	return pick(aspects, func(aspect string) string {
		return map[string]string{
			"blocks":    fmt.Sprint(word(0x04)),
			"reserved":  fmt.Sprintf("%d for group %d", word(0x08), uint16(word(0x52))),
			"quota":     fmt.Sprintf("%t user:%t group:%t project:%t", features&quota != 0, word(0x240) != 0, word(0x244) != 0, word(0x26c) != 0),
			"checksums": fmt.Sprint(features&checksums != 0),
			"verity":    fmt.Sprint(features&verity != 0),
			"checked":   fmt.Sprint(word(0x40) != word(0x108)), // since it was made
			"locked":    fmt.Sprint(locked != 0),
		}[aspect]
	})
}

// pick joins the values of some aspects.
func pick(aspects []string, value func(aspect string) string) (string, error) {
	values := make([]string, len(aspects))
	for i, aspect := range aspects {
		if values[i] = value(aspect); values[i] == "" {
			return "", fmt.Errorf("%s is unknown or unreadable", aspect)
		}
	}
	return strings.Join(values, " | "), nil
}
