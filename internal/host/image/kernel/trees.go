package kernel

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/pkg/source"
)

// DeviceTrees returns the named trees with overlays applied, and the drivers that they call for.
// An overlay that is not a .dtbo is source, which dtc compiles.
func (k *Kernel) DeviceTrees(ctx context.Context, c cache.Cache, names, overlays []string) (trees map[string][]byte, all Drivers, err error) {
	catalogue, err := cache.Value(ctx, c, "catalogue-"+k.catalogueKey(), k.Catalogue)
	if err != nil {
		return nil, all, err
	}
	trees = map[string][]byte{}
	for _, name := range names {
		file := k.deviceTrees[filepath.Base(name)]
		if file == "" {
			return nil, all, fmt.Errorf("the kernel %s comes with no device tree %s", k.Image, name)
		}
		if trees[name], err = os.ReadFile(file); err != nil {
			return nil, all, err
		}
	}
	for _, overlay := range overlays {
		if err := applyOverlay(ctx, overlay, names, trees); err != nil {
			return nil, all, err
		}
	}
	for _, name := range names {
		tree, err := dt.ReadFDT(bytes.NewReader(trees[name]))
		if err != nil {
			return nil, all, fmt.Errorf("%s: %w", name, err)
		}
		drivers := catalogue.Drivers(tree.RootNode)
		all.Early, all.Late = append(all.Early, drivers.Early...), append(all.Late, drivers.Late...)
		for _, device := range drivers.Lacking {
			all.Lacking = append(all.Lacking, name+": the kernel has no driver for "+device)
		}
	}
	return trees, all, nil
}

func applyOverlay(ctx context.Context, overlay string, names []string, trees map[string][]byte) error {
	work, err := os.MkdirTemp("", "seinit-tree-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	compiled, tree := overlay, filepath.Join(work, "tree")
	if filepath.Ext(overlay) != ".dtbo" {
		compiled = filepath.Join(work, "overlay")
		if err := compileOverlay(ctx, overlay, compiled); err != nil {
			return err
		}
	}
	for _, name := range names {
		if err := os.WriteFile(tree, trees[name], 0o644); err != nil {
			return err
		}
		if _, err := hosttool.Run(ctx, "fdtoverlay", "-i", tree, "-o", tree, compiled); err != nil {
			return fmt.Errorf("%s does not apply to %s, which must have each label and path that it names: %w", overlay, filepath.Base(name), err)
		}
		if trees[name], err = os.ReadFile(tree); err != nil {
			return err
		}
	}
	return nil
}

func compileOverlay(ctx context.Context, overlay, compiled string) error {
	text, err := source.ReadFile(overlay)
	if err != nil {
		return err
	}
	cmd := hosttool.Command(ctx, "dtc", "-q", "-@", "-I", "dts", "-i", filepath.Dir(overlay), "-o", compiled, "-O", "dtb")
	cmd.Stdin = strings.NewReader(fmt.Sprintf("# 1 %q\n%s", overlay, text)) // which names the file in messages
	_, _, err = hosttool.Output(ctx, cmd)
	return err
}
