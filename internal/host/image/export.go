package image

import (
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/disk"
	"github.com/seinit/seinit/internal/host/image/sbom"
	"github.com/seinit/seinit/internal/host/output"
)

// The files of an export, beside those of a build.
const (
	lockFile    = "packages.lock"
	kernelFile  = "kernel"
	cmdlineFile = "cmdline"
	loaderFile  = "u-boot.bin"
	recordFile  = ".seinit-build"
)

// Export copies the image into dir, over an earlier export if there is one.
// It fails, and changes nothing, if a file of the user's is in the way.
func (img *Image) Export(dir string) error {
	return output.Folder{Dir: dir, Record: recordFile}.Replace(img.copyTo)
}

func (img *Image) copyTo(dir string) error {
	for name, text := range map[string]string{lockFile: img.packages, cmdlineFile: img.Cmdline + "\n"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			return err
		}
	}
	files := map[string]string{kernelFile: img.Kernel, disk.RamdiskFile: img.Ramdisk, disk.File: img.Disk, disk.EmulatedTree: img.DeviceTree}
	if img.Control != nil {
		files[loaderFile] = img.Firmware
	}
	slot, _ := os.ReadDir(img.Slot) // only a verified image has one
	for _, e := range slot {
		files[e.Name()] = filepath.Join(img.Slot, e.Name())
	}
	if build := filepath.Dir(img.Disk); img.Release {
		files[sbom.ListFile] = filepath.Join(build, sbom.ListFile)
		if err := os.CopyFS(filepath.Join(dir, sbom.TextsFolder), os.DirFS(filepath.Join(build, sbom.TextsFolder))); err != nil {
			return err
		}
	}
	for name, from := range files {
		if from == "" {
			continue
		}
		if err := hosttool.Extract(filepath.Join(dir, name), from, 0, -1); err != nil {
			return err
		}
	}
	return os.CopyFS(filepath.Join(dir, disk.RootFolder), os.DirFS(img.Root))
}
