package debian

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/hosttool"
)

// kernelPart matches the packages that hold some of a kernel, and captures the kernel's name. Newer
// kernels are split: linux-binary has the image, linux-base the configuration and the device
// trees, linux-modules the modules, and linux-image only depends on those.
var kernelPart = regexp.MustCompile(`^linux-(?:image|binary-unsigned|binary|modules|base)-(.+)$`)

// KernelDebs returns the files that together hold the kernel of which deb is a
// package: deb alone, or the parts of a split kernel, which must lie beside it.
func KernelDebs(ctx context.Context, deb string) ([]string, error) {
	p, err := readControl(ctx, deb)
	if err != nil {
		return nil, err
	}
	m := kernelPart.FindStringSubmatch(p.Name)
	if m == nil || !slices.Contains(append(p.Needs, p.Name), "linux-base-"+m[1]) {
		return []string{deb}, nil
	}
	var debs, missing []string
	for _, part := range []string{"binary", "base", "modules"} {
		name := "linux-" + part + "-" + m[1]
		file, err := findDeb(ctx, filepath.Dir(deb), p.Version, name, "linux-"+part+"-unsigned-"+m[1])
		if err != nil {
			return nil, err
		} else if file == "" {
			missing = append(missing, name)
		}
		debs = append(debs, file)
	}
	if len(missing) > 0 {
		return nil, fmt.Errorf("%s is only a part of a kernel: put version %s of %s in the same folder", deb, p.Version, strings.Join(missing, " and "))
	}
	return debs, nil
}

// findDeb returns the file in dir that is that version of one of the packages, or "".
func findDeb(ctx context.Context, dir, version string, names ...string) (string, error) {
	files, _ := fs.Glob(os.DirFS(dir), "linux-*.deb") // fails only for a malformed pattern
	for _, file := range files {
		if name, _, _ := strings.Cut(file, "_"); slices.Contains(names, name) {
			file = filepath.Join(dir, file)
			if p, err := readControl(ctx, file); err != nil || p.Version == version {
				return file, err
			}
		}
	}
	return "", nil
}

func readControl(ctx context.Context, deb string) (Package, error) {
	control, err := hosttool.Run(ctx, "dpkg-deb", "--field", deb)
	return parseRecord(control), err
}
