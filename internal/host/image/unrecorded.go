package image

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/output"
	"github.com/seinit/seinit/internal/instrument/handover"
)

// An unrecorded is an export with no record of its files, as the first release
// wrote them. Its command line names a partition of its disk, and that disk
// holds every file of root/.
type unrecorded struct {
	dir        string
	partitions []gpt.Partition // nil unless dir is such an export
	scratch    string
	unpack     sync.Once
}

func isLock(file string) bool {
	return output.Matching("", `\A(\x{feff})?seinit-packages `).Holds(file)
}

func findUnrecorded(dir string) *unrecorded {
	u := &unrecorded{dir: dir}
	if _, err := os.Lstat(filepath.Join(dir, recordFile)); err == nil || !isLock(filepath.Join(dir, lockFile)) {
		return u
	}
	disk, err := os.Open(filepath.Join(dir, diskFile))
	if err != nil {
		return u
	}
	defer disk.Close()
	table, err := gpt.Read(disk)
	cmdline, _ := os.ReadFile(filepath.Join(dir, cmdlineFile))
	if err == nil && slices.ContainsFunc(table.Partitions, func(p gpt.Partition) bool {
		return strings.Contains(string(cmdline), " androidboot.boot_part_uuid="+p.GUID.String()) ||
			strings.Contains(string(cmdline), " rdinit=/"+handover.Program+" ") && p.Name == androidPartitions[0].Name
	}) {
		u.partitions = table.Partitions
	}
	return u
}

// made reports whether the export wrote the file that has this path in it.
func (u *unrecorded) made(name string) bool {
	file := filepath.Join(u.dir, name)
	switch inRoot, ok := strings.CutPrefix(name, rootFolder+"/"); {
	case name == lockFile: // also when it is the one that pins this build
		return isLock(file)
	case u.partitions == nil:
		return false
	case ok:
		return u.onDisk(inRoot, file)
	}
	magic := func(offset int, magic string) bool {
		return output.Kind{Is: func(head []byte) bool { return strings.HasPrefix(string(head[min(offset, len(head)):]), magic) }}.Holds(file)
	}
	switch name {
	case kernelFile: // an Image, a zImage or an Image.gz
		return magic(0x38, "ARM\x64") || magic(0x24, "\x18\x28\x6f\x01") || magic(0, "\x1f\x8b")
	case ramdiskFile:
		return magic(0, "070701")
	case emulatedTree:
		return magic(0, "\xd0\x0d\xfe\xed")
	}
	return name == diskFile || name == cmdlineFile
}

// onDisk reports whether a partition has the same file, at the end of the path name.
func (u *unrecorded) onDisk(name, file string) bool {
	u.unpack.Do(u.unpackDisk)
	want, err := output.Sum(file)
	for ok := err == nil && u.scratch != ""; ok; _, name, ok = strings.Cut(name, "/") {
		for i := range u.partitions {
			if got, err := output.Sum(filepath.Join(u.scratch, fmt.Sprint(i), name)); err == nil && got == want {
				return true
			}
		}
	}
	return false
}

// unpackDisk does what it can. A file that it misses counts as the user's.
func (u *unrecorded) unpackDisk() {
	disk, err := filepath.Abs(filepath.Join(u.dir, diskFile))
	if err == nil {
		u.scratch, err = os.MkdirTemp("", "seinit-export-")
	}
	// debugfs takes a ? in a name for the start of its options.
	if err != nil || os.Symlink(disk, filepath.Join(u.scratch, "disk")) != nil {
		return
	}
	for i, p := range u.partitions {
		cmd, err := hosttool.Command(context.Background(), "debugfs", "-R", fmt.Sprint("rdump / ", i), fmt.Sprint("disk?offset=", p.Offset))
		if err == nil && os.Mkdir(filepath.Join(u.scratch, fmt.Sprint(i)), 0o700) == nil {
			cmd.Dir = u.scratch
			_ = cmd.Run()
		}
	}
}

func (u *unrecorded) close() { _ = os.RemoveAll(u.scratch) }
