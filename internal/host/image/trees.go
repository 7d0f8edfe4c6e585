package image

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/kernel"
	"github.com/seinit/seinit/internal/host/image/uboot"
	"github.com/seinit/seinit/pkg/source"
)

func deviceTreePath(name string) string { return path.Join(bootFolder, uboot.TreeFolder, name) }

// addDeviceTrees adds the board's, with their overlays, and adds the drivers that they call for to the board's lists.
func (b *builder) addDeviceTrees(ctx context.Context) error {
	k := &b.board.Kernel
	if len(k.DeviceTrees) == 0 {
		return nil
	}
	catalogue, err := catalogueOf(ctx, b.cache, b.kernel)
	if err != nil {
		return err
	}
	var early []string
	for _, name := range k.DeviceTrees {
		file, err := b.kernel.DeviceTree(name)
		if err != nil {
			return err
		}
		data, err := applyOverlays(ctx, file, k.DeviceTreeOverlays)
		if err != nil {
			return err
		}
		tree, err := dt.ReadFDT(bytes.NewReader(data))
		if err != nil {
			return fmt.Errorf("%s: %w", file, err)
		}
		if err := b.extras.Put(deviceTreePath(name), fstree.File(0o644, data)); err != nil {
			return err
		}
		drivers := catalogue.Drivers(tree.RootNode)
		early, k.VendorModules = append(early, drivers.Early...), append(k.VendorModules, drivers.Late...)
		for _, device := range drivers.Lacking {
			b.warn("%s: the kernel has no driver for %s", name, device)
		}
	}
	k.RamdiskModules = withoutRepeats(slices.Concat(k.RamdiskModules, early, []string{"crc32c_generic", "ext4"}))
	k.VendorModules = withoutRepeats(k.VendorModules)
	return nil
}

func withoutRepeats(modules []string) []string {
	seen := map[string]bool{}
	return slices.DeleteFunc(modules, func(name string) bool {
		name = strings.ReplaceAll(name, "-", "_")
		defer func() { seen[name] = true }()
		return seen[name]
	})
}

func catalogueOf(ctx context.Context, c cache.Cache, k *kernel.Kernel) (catalogue *kernel.Catalogue, err error) {
	const file = "catalogue.json"
	dir, err := c.Get(ctx, "drivers-"+cache.Key(k.CatalogueKey()), func(dir string) error {
		catalogue, err := k.Catalogue()
		if err != nil {
			return err
		}
		data, _ := json.Marshal(catalogue) // it has only text
		return os.WriteFile(filepath.Join(dir, file), data, 0o644)
	})
	if err != nil {
		return nil, err
	}
	data, err := os.ReadFile(filepath.Join(dir, file))
	if err == nil {
		err = json.Unmarshal(data, &catalogue)
	}
	return catalogue, err
}

// applyOverlays returns the device tree in file with overlays applied. One that is not a .dtbo is source, which dtc compiles.
func applyOverlays(ctx context.Context, file string, overlays []string) ([]byte, error) {
	work, err := os.MkdirTemp("", "seinit-tree-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(work)
	tree, result := file, filepath.Join(work, "tree")
	for _, overlay := range overlays {
		compiled := overlay
		if filepath.Ext(overlay) != ".dtbo" {
			compiled = filepath.Join(work, "overlay")
			if err := compileOverlay(ctx, overlay, compiled); err != nil {
				return nil, err
			}
		}
		if _, err := hosttool.Run(ctx, "fdtoverlay", "-i", tree, "-o", result, compiled); err != nil {
			return nil, fmt.Errorf("%s does not apply to %s, which must have each label and path that it names: %w", overlay, filepath.Base(file), err)
		}
		tree = result
	}
	return os.ReadFile(tree)
}

func compileOverlay(ctx context.Context, overlay, compiled string) error {
	text, err := source.ReadFile(overlay)
	if err != nil {
		return err
	}
	cmd, err := hosttool.Command(ctx, "dtc", "-q", "-@", "-I", "dts", "-i", filepath.Dir(overlay), "-o", compiled, "-O", "dtb")
	if err != nil {
		return err
	}
	cmd.Stdin = strings.NewReader(fmt.Sprintf("# 1 %q\n%s", overlay, text)) // which names the file in messages
	_, _, err = hosttool.Output(ctx, cmd)
	return err
}

// editForQEMU makes the board's edits to the first of its trees.
func editForQEMU(b *board.Board, root *dt.Node) error {
	for _, edit := range b.QEMU.DeviceTreeEdits {
		node := root
		for name := range strings.FieldsFuncSeq(edit.Node, func(c rune) bool { return c == '/' }) {
			// A name may lack its unit address, as with libfdt.
			i, found := node.FindFirstMatchingChildIndex(func(n *dt.Node) bool { return n.Name == name || strings.HasPrefix(n.Name, name+"@") })
			if !found {
				return fmt.Errorf("board %s edits the node %s, which %s lacks", b.Name, edit.Node, b.Kernel.DeviceTrees[0])
			}
			node = node.Children[i]
		}
		property := dt.Property{Name: edit.Property}
		if edit.Value != "" {
			property = dt.PropertyString(edit.Property, edit.Value)
		}
		node.Update(property)
	}
	return nil
}
