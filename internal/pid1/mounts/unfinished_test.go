package mounts

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
)

// newExt returns the first MiB of an ext4 that holds the named files, and the size of the whole.
func newExt(t *testing.T, config, size string, options []string, names ...string) ([]byte, int64) {
	t.Helper()
	if _, err := exec.LookPath("mke2fs"); err != nil {
		t.Skip("mke2fs is not installed")
	}
	files, path := t.TempDir(), filepath.Join(t.TempDir(), "fs")
	for _, name := range names {
		if err := os.Chmod(write(t, files+"/"+name, "precious"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	cmd := exec.Command("mke2fs", slices.Concat([]string{"-q", "-t", "ext4", "-d", files}, options, []string{path, size})...)
	if config != "" {
		cmd.Env = append(os.Environ(), "MKE2FS_CONFIG="+config)
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	head := make([]byte, blankSize)
	info, _ := f.Stat()
	if _, err := f.Read(head); err != nil {
		t.Fatal(err)
	}
	return head, info.Size()
}

const imageConfig = "../../../rootfs/base/system/etc/mke2fs.conf"

// isBlank judges a device on which nothing after head can be read, so that no spare superblock helps.
func isBlank(t *testing.T, head []byte, size int64) bool {
	t.Helper()
	c, err := identify(bytes.NewReader(head), size)
	if err != nil {
		t.Fatal(err)
	}
	return c.blank
}

// However much of its start is lost, a file system is not blank while a trace of a file is left in its first MiB.
func TestALostStartIsNotBlank(t *testing.T) {
	for _, c := range []struct{ config, size, block, file string }{
		{imageConfig, "128M", "4096", "local/tmp/file"},
		{imageConfig, "32M", "4096", "file"},
		{imageConfig, "1G", "4096", "file"},
		{"", "16M", "4096", "file"},
		{"", "6M", "1024", "file"},
	} {
		head, size := newExt(t, c.config, c.size, []string{"-b", c.block}, c.file)
		// The file's inode starts with its mode, its owner and its size.
		le := binary.LittleEndian
		inode := bytes.LastIndex(head, le.AppendUint32(le.AppendUint16(le.AppendUint16(nil, 0o100600), uint16(os.Getuid())), 8))
		if inode < 2*headSize {
			t.Fatalf("%+v has the inode at %d", c, inode)
		}
		for _, fill := range []byte{0, 0xff} {
			damaged := slices.Clone(head)
			for lost := headSize; lost <= inode; lost += headSize {
				copy(damaged, bytes.Repeat([]byte{fill}, lost))
				if isBlank(t, damaged, size) {
					t.Fatalf("%+v is blank with %d KiB of %#x", c, lost>>10, fill)
				}
			}
		}
	}
}

func TestForeignDataIsNotBlank(t *testing.T) {
	noise := make([]byte, formatBlock)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for _, data := range [][]byte{noise, []byte("precious"), []byte("_BHRfS_M"), bytes.Repeat([]byte("x"), formatBlock)} {
		for _, at := range []int{headSize, 2 * headSize, 0x8001, 0x10040, blankSize - formatBlock} {
			head := make([]byte, blankSize)
			if copy(head[at:], data); isBlank(t, head, 128<<20) {
				t.Errorf("%.10q at %#x is blank", data, at)
			}
		}
	}
}

// Whatever a format has written when it is cut short, it is done again. Once it has ended, the same damage is not blank.
func TestAnUnfinishedFormatIsBlank(t *testing.T) {
	mke2fs, err := exec.LookPath("mke2fs")
	if err != nil {
		t.Skip("mke2fs is not installed")
	}
	m, _ := manager(false, "")
	m.toolDir, m.cfg.SetProperty = filepath.Dir(mke2fs)+"/", func(string, string) error { return nil }
	m.cfg.Run = func(args []string) (int, string, error) {
		out, err := exec.Command(args[0], args[1:]...).CombinedOutput()
		if err != nil {
			t.Errorf("%q: %v\n%s", args, err, out)
		}
		return 0, "", err
	}
	noise := make([]byte, blankSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise[headSize:])
	for _, config := range []string{imageConfig, "/etc/mke2fs.conf"} {
		t.Setenv("MKE2FS_CONFIG", config)
		for size, flags := range map[int64]string{16 << 20: "quota", 128<<20 + 512: "metadata_csum", 1 << 30: "length=-16384"} {
			f, err := os.Create(filepath.Join(t.TempDir(), "disk"))
			if err != nil {
				t.Fatal(err)
			}
			defer f.Close()
			e := entry(t, f.Name()+" /data ext4 rw formattable,"+flags)
			after := func(step string, err error, blank, marked bool) {
				t.Helper()
				c, err2 := inspectEntry(e, e.Device)
				if err != nil || err2 != nil || c.blank != blank || c.marked != marked {
					t.Fatalf("%d bytes, after %s: got %+v, %v, %v", size, step, c, err, err2)
				}
			}
			put := func(data []byte) error { _, err := f.WriteAt(data, 0); return err }
			after("nothing", f.Truncate(size), true, false)
			after("the mark", m.mark(e, size, markBegun), true, true)
			after("a format", m.format(e), false, true)
			after("a cut before the superblock", put(noise[:headSize]), true, true)
			after("a cut that left anything", put(noise), true, true)
			after("a second format", m.format(e), false, true)
			after("its end", m.mark(e, size, markDone), false, false)
			after("a check", exec.Command("e2fsck", "-fn", e.Device).Run(), false, false)
			after("the loss of the superblock", put(noise[:headSize]), false, false)
		}
	}
}
