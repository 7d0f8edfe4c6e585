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

// A format that was cut short has written any of its blocks but the first, and is done again.
func TestAnUnfinishedFormatIsBlank(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, config := range []string{imageConfig, ""} {
		for _, mib := range []string{"16M", "128M", "1G", "20G"} {
			for _, features := range []string{"extent", "quota,metadata_csum,verity"} {
				whole, size := newExt(t, config, mib, []string{"-b", "4096", "-O", features, "-E", "lazy_journal_init"})
				for round := range 8 {
					head := slices.Clone(whole)
					for i := range blankSize / formatBlock {
						if i == 0 || random.IntN(8) < round {
							clear(head[i*formatBlock:][:formatBlock])
						}
					}
					if !isBlank(t, head, size) {
						t.Errorf("%s with %s and the configuration %q is not blank", mib, features, config)
						break
					}
				}
			}
		}
	}
}
