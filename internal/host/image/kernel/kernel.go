// Package kernel finds the parts of a built Linux kernel, checks its
// configuration, and picks modules with what they depend on.
package kernel

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// A Kernel is a kernel's files on the host.
type Kernel struct {
	// Image is the path of the bootable image.
	Image string

	configFile  string
	options     map[string]string // nil before Check
	modules     map[string]string // by canonical name
	builtin     map[string]bool   // nil if the kernel does not say
	deviceTrees map[string]string // by file name
}

// Open finds a kernel for arch, "arm64" or "arm". path is an unpacked kernel
// package, a folder of installed files, a build tree, or the image itself.
func Open(path, arch string) (*Kernel, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	k := &Kernel{modules: map[string]string{}, deviceTrees: map[string]string{}}
	if !info.IsDir() {
		return k, k.openImage(path)
	}
	k.Image = first(path, "boot/vmlinuz-*", "arch/"+arch+"/boot/zImage", "arch/"+arch+"/boot/Image", "zImage", "Image", "vmlinuz*")
	if k.Image == "" {
		return nil, fmt.Errorf("%s has no kernel: want Image, zImage or vmlinuz*, there or in boot/ or arch/%s/boot/", path, arch)
	}
	k.configFile = first(path, "boot/config-*", ".config", "config*")
	return k, k.index(path)
}

// openImage looks around a lone image for the rest, as `make install` lays it out.
func (k *Kernel) openImage(image string) error {
	k.Image = image
	dir := filepath.Dir(image)
	version, installed := strings.CutPrefix(filepath.Base(image), "vmlinuz-")
	if !installed {
		k.configFile = first(dir, "config", ".config", "../../../.config")
		return k.index(filepath.Join(dir, "dts"), filepath.Join(dir, "dtbs"), filepath.Join(dir, "lib/modules"))
	}
	k.configFile = first(dir, "config-"+version)
	return k.index(filepath.Join(dir, "../lib/modules", version), filepath.Join(dir, "../usr/lib/linux-image-"+version))
}

func first(dir string, patterns ...string) string {
	for _, pattern := range patterns {
		// The folder is opened apart, so that its own name is no pattern.
		matches, _ := fs.Glob(os.DirFS(filepath.Join(dir, filepath.Dir(pattern))), filepath.Base(pattern))
		if len(matches) > 0 {
			return filepath.Join(dir, filepath.Dir(pattern), matches[len(matches)-1])
		}
	}
	return ""
}

func (k *Kernel) index(dirs ...string) error {
	for _, dir := range dirs {
		if _, err := os.Stat(dir); err != nil {
			continue
		}
		err := filepath.WalkDir(dir+"/", func(path string, d fs.DirEntry, err error) error {
			switch {
			case err != nil || d.IsDir():
			case d.Name() == "modules.builtin":
				err = k.readBuiltin(path)
			case strings.HasSuffix(path, ".dtb"):
				k.deviceTrees[d.Name()] = path
			case moduleFile(path) != "":
				k.modules[canonical(moduleFile(path))] = path
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (k *Kernel) readBuiltin(file string) error {
	list, err := os.ReadFile(file)
	if k.builtin == nil {
		k.builtin = map[string]bool{}
	}
	for name := range strings.FieldsSeq(string(list)) {
		k.builtin[canonical(filepath.Base(name))] = true
	}
	return err
}

// DeviceTree returns the path of a device tree.
func (k *Kernel) DeviceTree(name string) (string, error) {
	if path := k.deviceTrees[filepath.Base(name)]; path != "" {
		return path, nil
	}
	return "", fmt.Errorf("the kernel %s comes with no device tree %s", k.Image, name)
}
