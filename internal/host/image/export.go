package image

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/host/hosttool"
)

const lockFile = "packages.lock"

// ExtractPartition writes one partition's content to a new file.
func (img *Image) ExtractPartition(name, file string) error {
	p, ok := img.Partition(name)
	if !ok {
		return fmt.Errorf("board %s has no partition %s", img.Board.Name, name)
	}
	return hosttool.Extract(file, img.Disk, p.Offset, p.Size)
}

// Export copies the image into dir, over an earlier export if there is one.
func (img *Image) Export(dir string) error {
	root := filepath.Join(dir, rootFolder)
	if _, err := os.Lstat(root); err == nil {
		// Only a tree that an export made may be deleted.
		if old, _ := os.ReadFile(filepath.Join(dir, lockFile)); !bytes.HasPrefix(old, []byte("seinit-packages ")) {
			return fmt.Errorf("%s is in the way, and is not from an earlier build", root)
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for name, text := range map[string]string{lockFile: img.packages, "cmdline": img.Cmdline + "\n"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			return err
		}
	}
	for name, from := range map[string]string{"kernel": img.Kernel, ramdiskFile: img.Ramdisk, diskFile: img.Disk, emulatedTree: img.DeviceTree} {
		if from == "" {
			continue
		}
		if err := hosttool.Extract(filepath.Join(dir, name), from, 0, -1); err != nil {
			return err
		}
	}
	if err := os.RemoveAll(root); err != nil {
		return err
	}
	return os.CopyFS(root, os.DirFS(img.Root))
}
