package conformance

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
)

// A disk is a partition, which the guest has as /dev/block/by-name/NAME.
type disk struct {
	name, kind string
	options    []string // for mke2fs
}

const (
	mib      = 1 << 20
	diskSize = 16 * mib
)

// writeDisks makes one disk image of the scenarios' partitions.
func writeDisks(ctx context.Context, name string, scenarios []*Scenario) error {
	return hosttool.Replace(name, func(image *os.File) error {
		table := &gpt.Table{GUID: gpt.NewGUID("judge"), Entries: gpt.StandardEntries}
		end := int64(mib)
		for _, s := range scenarios {
			for _, d := range s.disks {
				if err := d.fill(ctx, image, end, filepath.Join(filepath.Dir(name), "partition")); err != nil {
					return fmt.Errorf("scenario %s: %w", s.Name, err)
				}
				table.Partitions = append(table.Partitions, gpt.Partition{Name: d.name, GUID: gpt.NewGUID(d.name), Offset: end, Size: diskSize})
				end += diskSize
			}
		}
		if err := image.Truncate(end + mib); err != nil {
			return err
		}
		return table.Write(image, end+mib)
	})
}

func (d disk) fill(ctx context.Context, image *os.File, offset int64, scratch string) error {
	switch d.kind {
	case "blank":
		return nil
	case "noise":
		_, err := image.WriteAt([]byte(strings.Repeat("noise", 4096)), offset)
		return err
	case "ext4", "half", "unclean":
	default:
		return fmt.Errorf("a disk is blank, noise, ext4, half or unclean, not %q", d.kind)
	}
	size := int64(diskSize)
	if d.kind == "half" {
		size /= 2
	}
	defer os.Remove(scratch)
	// The features are all named, as hosts differ in their defaults.
	args := []string{"-q", "-t", "ext4", "-b", "4096", "-I", "256", "-m", "0", "-O", "none,has_journal,extent,ext_attr,filetype,sparse_super,large_file"}
	_, err := hosttool.Run(ctx, "mke2fs", slices.Concat(args, d.options, []string{scratch, fmt.Sprint(size / 4096)})...)
	if err == nil && d.kind == "unclean" {
		_, err = hosttool.Run(ctx, "debugfs", "-w", "-R", "ssv state 0", scratch)
	}
	if err != nil {
		return err
	}
	partition, err := os.Open(scratch)
	if err != nil {
		return err
	}
	defer partition.Close()
	return hosttool.CopySparse(image, offset, partition, 0, size)
}
