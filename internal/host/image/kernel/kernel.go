// Package kernel finds the parts of a built Linux kernel, checks its
// configuration, and picks modules with what they depend on.
package kernel

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// A Kernel is a kernel's files on the host.
type Kernel struct {
	// Image is the path of the bootable image.
	Image string

	configFile  string
	version     [2]int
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
	if !info.IsDir() {
		k := newKernel()
		return k, k.openImage(path)
	}
	return OpenPackages([]string{path}, arch)
}

// OpenDeb finds the kernel in a package's file, and in those beside it that it is split over.
func OpenDeb(ctx context.Context, c cache.Cache, file, arch string, progress func(format string, args ...any)) (*Kernel, error) {
	file, err := filepath.Abs(file)
	if err != nil {
		return nil, err
	}
	dirs, err := debian.KernelDebs(ctx, file)
	if err != nil {
		return nil, err
	}
	for i, deb := range dirs {
		digest, err := fstree.HostFile(0, deb).Sum()
		if err == nil {
			dirs[i], err = c.Get(ctx, fmt.Sprintf("kernel-%x", digest), func(dir string) error {
				progress("Unpacking %s", deb)
				return debian.Unpack(ctx, deb, dir)
			})
		}
		if err != nil {
			return nil, err
		}
	}
	return OpenPackages(dirs, arch)
}

func newKernel() *Kernel {
	return &Kernel{modules: map[string]string{}, deviceTrees: map[string]string{}}
}

// OpenPackages finds a kernel whose files are spread over several folders, as those of a split package are.
func OpenPackages(dirs []string, arch string) (*Kernel, error) {
	k := newKernel()
	for _, dir := range dirs {
		k.Image = cmp.Or(k.Image, first(dir, "boot/vmlinuz-*", "usr/lib/modules/*/vmlinuz*", "arch/"+arch+"/boot/zImage", "arch/"+arch+"/boot/Image", "zImage", "Image", "vmlinuz*"))
		k.configFile = cmp.Or(k.configFile, first(dir, "boot/config-*", "usr/lib/modules/*/config", ".config", "config*"))
	}
	if k.Image == "" {
		return nil, fmt.Errorf("%s has no kernel: want Image, zImage or vmlinuz*, there or in boot/, usr/lib/modules/*/ or arch/%s/boot/", dirs[0], arch)
	}
	return k, k.index(dirs...)
}

// openImage looks around a lone image for the rest, as `make install` or a package lays it out.
func (k *Kernel) openImage(image string) error {
	k.Image = image
	dir := filepath.Dir(image)
	version, installed := strings.CutPrefix(filepath.Base(image), "vmlinuz-")
	if installed {
		top := filepath.Dir(dir)
		k.configFile = cmp.Or(first(dir, "config-"+version), first(top, "usr/lib/modules/"+version+"/config"))
		return k.index(filepath.Join(top, "lib/modules", version), filepath.Join(top, "usr/lib/modules", version), filepath.Join(top, "usr/lib/linux-image-"+version))
	}
	k.configFile = cmp.Or(first(dir, "config", ".config"), first(filepath.Join(dir, "../../.."), ".config"))
	if filepath.Base(filepath.Dir(dir)) == "modules" {
		return k.index(dir)
	}
	return k.index(filepath.Join(dir, "dts"), filepath.Join(dir, "dtbs"), filepath.Join(dir, "lib/modules"))
}

func first(dir string, patterns ...string) string {
	for _, pattern := range patterns {
		// The folder is opened apart, so that its own name is no pattern.
		if matches, _ := fs.Glob(os.DirFS(dir), pattern); len(matches) > 0 {
			return filepath.Join(dir, matches[len(matches)-1])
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
