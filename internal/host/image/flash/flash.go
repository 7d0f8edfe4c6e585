// Package flash writes a disk image to a card or a plain file, and checks it.
package flash

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math"
	"os"
	"slices"

	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/image/unit"
)

const chunk = 4 << 20

// A Plan is what to write where. Making one changes nothing.
type Plan struct {
	target *Target
	spans  []span
	// Kept names the partitions that are left as they are.
	Kept []string
}

// A span is bytes that go at an offset of the target.
type span struct {
	offset int64
	data   *io.SectionReader
}

// NewPlan plans to put img on target. With keepData, the target's /data
// and its other writable partitions are left as they are, and so are the unit's own files.
// own, if not nil, is the image of a partition with new ones.
func NewPlan(img, own *os.File, target *Target, keepData bool) (*Plan, error) {
	info, err := img.Stat()
	if err != nil {
		return nil, err
	}
	if other, err := target.file.Stat(); err == nil && os.SameFile(info, other) {
		return nil, fmt.Errorf("%s is the image itself", target.Path)
	}
	table, err := gpt.Read(img)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", img.Name(), err)
	}
	if target.Size < info.Size() {
		return nil, fmt.Errorf("%s is too small: it has %s, and the image needs %s", target.Path, Size(target.Size), Size(info.Size()))
	}
	p := &Plan{target: target}
	sources := map[string]*io.SectionReader{}
	for _, part := range table.Partitions {
		if part.End() > info.Size() {
			return nil, fmt.Errorf("%s is cut short: it ends within partition %s", img.Name(), part.Name)
		}
		sources[part.Name] = io.NewSectionReader(img, part.Offset, part.Size)
	}
	old, _ := gpt.Read(target.file) // adoptData reports its faults
	hasOwn := old != nil && old.Find(factory.Partition) != nil
	if own != nil && keepData && !hasOwn {
		return nil, fmt.Errorf("%s was flashed without --factory, so its /data lies where those files would go", target.Path)
	}
	if own != nil || keepData && hasOwn && sources[factory.Partition] == nil {
		if _, err := unit.Insert(table); err != nil {
			return nil, err
		}
	}
	if keepData {
		if p.Kept, err = adoptData(table, target); err != nil {
			return nil, fmt.Errorf("cannot keep /data: %w", err)
		}
	}
	// Boot loaders lie around the table's entries, before the first partition.
	p.add(img, gpt.StandardEntries, table.Entries)
	p.add(img, table.Entries+gpt.EntriesSize, min(info.Size(), firstOffset(table)))
	if own != nil {
		sources[factory.Partition] = io.NewSectionReader(own, 0, factory.Size)
		p.Kept = slices.DeleteFunc(p.Kept, func(name string) bool { return name == factory.Partition })
	}
	for _, part := range table.Partitions {
		if part.End() >= target.Size {
			return nil, fmt.Errorf("%s is too small: it has %s, and the image needs %s", target.Path, Size(target.Size), Size(info.Size()+factory.Size))
		}
		if !slices.Contains(p.Kept, part.Name) {
			p.spans = append(p.spans, span{part.Offset, sources[part.Name]})
		}
	}
	// The table goes last, so that /data can still be found and kept after an
	// interruption. Its backup moves to the end of the target.
	return p, table.Write((*recorder)(p), target.Size)
}

func (p *Plan) add(img *os.File, from, to int64) {
	if from < to {
		p.spans = append(p.spans, span{from, io.NewSectionReader(img, from, to-from)})
	}
}

// A recorder adds what is written to it to the plan.
type recorder Plan

func (r *recorder) WriteAt(data []byte, offset int64) (int, error) {
	r.spans = append(r.spans, span{offset, io.NewSectionReader(bytes.NewReader(bytes.Clone(data)), 0, int64(len(data)))})
	return len(data), nil
}

// adoptData points the new table at the writable partitions that the target already has, and names them.
func adoptData(table *gpt.Table, target *Target) (names []string, err error) {
	old, err := gpt.Read(target.file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", target.Path, err)
	}
	// A card with the same partitions keeps their places, though the image may space them otherwise.
	if samePartitions(old, table) {
		for i, p := range table.Partitions {
			if there := old.Find(p.Name); there != nil && !holdsData(p) {
				table.Partitions[i].Offset = there.Offset
			}
		}
	}
	firstPartition := firstOffset(table)
	for _, kept := range old.Partitions {
		switch place := table.Find(kept.Name); {
		case place != nil && holdsData(*place):
			place.Offset, place.Size, names = kept.Offset, kept.Size, append(names, kept.Name)
		case holdsData(kept):
			return nil, fmt.Errorf("%s has the writable partition %s, and the image has none of that name", target.Path, kept.Name)
		}
	}
	if names == nil {
		return nil, fmt.Errorf("%s has none of the image's writable partitions", target.Path)
	}
	for _, name := range names {
		kept := table.Find(name)
		if kept.Offset < firstPartition {
			return nil, fmt.Errorf("the image's first partition starts after %s", name)
		}
		for _, part := range table.Partitions {
			if part.Name != name && part.Offset < kept.End() && kept.Offset < part.End() {
				return nil, fmt.Errorf("the image's partition %s would overwrite %s; give the board's partitions a fixed size_mib", part.Name, name)
			}
		}
	}
	return names, nil
}

func samePartitions(old, table *gpt.Table) bool {
	return old.Entries == table.Entries && len(old.Partitions) == len(table.Partitions) && !slices.ContainsFunc(table.Partitions, func(p gpt.Partition) bool {
		there := old.Find(p.Name)
		return !holdsData(p) && (there == nil || there.Size != p.Size)
	})
}

func firstOffset(t *gpt.Table) int64 {
	first := int64(math.MaxInt64)
	for _, p := range t.Partitions {
		first = min(first, p.Offset)
	}
	return first
}

func holdsData(p gpt.Partition) bool { return p.UserData || p.Name == gpt.DataPartition }

// Progress is told how far a stage, "Writing" or "Verifying", has come.
type Progress func(stage string, done, total int64)

// Run writes the plan, then reads it back.
func (p *Plan) Run(ctx context.Context, progress Progress) error {
	disk := p.target.file
	err := p.each(ctx, "Writing", progress, func(data []byte, offset int64) error {
		if _, err := disk.WriteAt(data, offset); err != nil || !p.target.block {
			return err
		}
		// Or else progress would be that of filling the host's memory.
		return disk.Sync()
	})
	if err == nil {
		err = p.target.settle()
	}
	if err != nil {
		return fmt.Errorf("%s is only partly written: %w", p.target.Path, err)
	}
	buf := make([]byte, chunk)
	err = p.each(ctx, "Verifying", progress, func(want []byte, offset int64) error {
		got := buf[:len(want)]
		if _, err := disk.ReadAt(got, offset); err != nil || bytes.Equal(got, want) {
			return err
		}
		i := 0
		for got[i] == want[i] {
			i++
		}
		return fmt.Errorf("%s reads back wrong at byte %d: it is faulty, or smaller than it claims", p.target.Path, offset+int64(i))
	})
	if err == nil {
		p.target.rescan()
	}
	return err
}

func (p *Plan) each(ctx context.Context, stage string, progress Progress, do func(data []byte, offset int64) error) error {
	var done, total int64
	for _, s := range p.spans {
		total += s.data.Size()
	}
	buf := make([]byte, chunk)
	for _, s := range p.spans {
		for at := int64(0); at < s.data.Size(); at += chunk {
			if err := ctx.Err(); err != nil {
				return err
			}
			data := buf[:min(chunk, s.data.Size()-at)]
			if _, err := s.data.ReadAt(data, at); err != nil {
				return err
			}
			if err := do(data, s.offset+at); err != nil {
				return err
			}
			done += int64(len(data))
			progress(stage, done, total)
		}
	}
	return nil
}

// Size spells a number of bytes for people.
func Size(bytes int64) string {
	if bytes >= 1<<30 {
		return fmt.Sprintf("%.1f GiB", float64(bytes)/(1<<30))
	}
	return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20))
}
