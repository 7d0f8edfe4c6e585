package image

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/fstab"
)

func fstabPath(b *board.Board) string { return "/vendor/etc/fstab." + b.Hardware }

// addMounts gives the image an fstab and an rc file that mounts it, unless the overlays have, and then the flags of a verified image.
func (b *builder) addMounts(context.Context) error {
	if b.root.Lookup(fstabPath(b.board)) == nil {
		if err := b.root.Put(fstabPath(b.board), fstree.File(0o644, fstabOf(b.board.Partitions))); err != nil {
			return err
		}
	}
	file, files := "/vendor/etc/init/hw/init."+b.board.Hardware+".rc", b.shipped()
	text := missingMounts(files, b.board)
	if b.root.Lookup(file) != nil {
		// The board's own file may mount in any way.
		if file = "/vendor/etc/init/mount_all.rc"; mountsPartitions(files, b.board.Partitions) {
			text = ""
		}
	}
	if text != "" {
		if err := b.root.Put(file, fstree.File(0o644, []byte(text))); err != nil {
			return err
		}
	}
	if b.signer == nil {
		return nil
	}
	return flagFstab(b.root, b.board, b.AB)
}

func fstabOf(partitions []board.Partition) []byte {
	const columns = "%-27s %-12s %-5s %-39s %s\n"
	text := fmt.Appendf(nil, columns, "# device", "mount point", "type", "options", "flags")
	// A folder is mounted before those within it.
	for _, p := range slices.SortedStableFunc(slices.Values(partitions), func(a, b board.Partition) int { return depth(a.Mount) - depth(b.Mount) }) {
		at, options, flags := p.Mount, "ro", "wait,first_stage_mount"
		switch {
		case p.Mount == "":
			continue
		case p.Mount == "/":
			at = "/system"
		case p.Writable && !isSystemMount(p.Mount):
			options, flags = "noatime,nosuid,nodev,errors=remount-ro", "wait,check,formattable"
			if p == partitions[len(partitions)-1] {
				flags += ",grow"
			}
		}
		text = fmt.Appendf(text, columns, "/dev/block/by-name/"+p.Name, at, "ext4", options, flags)
	}
	return text
}

func depth(dir string) int { return strings.Count(strings.TrimSuffix(dir, "/"), "/") }

// missingMounts returns the actions for those stages of the board's fstab that no rc file mounts in time for post-fs-data.
func missingMounts(root fstree.Tree, b *board.Board) string {
	early, late, inTime := "on fs\n    mount_all --early\n\n", "on late-fs\n    mount_all --late\n", false
	for _, st := range rcStatements(root) {
		w := st.Words
		if w[0] == "on" {
			inTime = len(w) == 2 && slices.Contains([]string{"early-init", "init", "early-fs", "fs", "post-fs", "late-fs"}, w[1])
		}
		if w[0] != "mount_all" || !inTime || len(w) > 1 && !strings.HasPrefix(w[1], "--") && !slices.Contains([]string{"fstab." + b.Hardware, "fstab.${ro.hardware}"}, path.Base(w[1])) {
			continue
		}
		if !slices.Contains(w, "--late") {
			early = ""
		}
		if !slices.Contains(w, "--early") {
			late = ""
		}
	}
	return early + late
}

// mountsPartitions reports whether an rc file has mount_all, or mounts one of the partitions itself.
func mountsPartitions(root fstree.Tree, partitions []board.Partition) bool {
	for _, st := range rcStatements(root) {
		w := st.Words
		if w[0] == "mount_all" || w[0] == "mount" && len(w) > 3 && w[3] != "/" && slices.ContainsFunc(partitions, func(p board.Partition) bool { return p.Writable && p.Mount == w[3] }) {
			return true
		}
	}
	return false
}

// flagFstab adds to the fstab of a verified image the flags that its lines lack.
func flagFstab(root fstree.Tree, b *board.Board, twoSlots bool) error {
	name, _ := root.Resolve(fstabPath(b))
	text, err := root.Text(name)
	if err != nil {
		return err
	}
	entries, _ := fstab.Parse(origin(name, root[name]), text) // seinit check reports its faults
	lines := strings.Split(text, "\n")
	for _, e := range entries {
		i := slices.IndexFunc(b.Partitions, func(p board.Partition) bool {
			return isVerified(p) && (p.Mount == e.MountPoint || p.Mount == "/" && e.MountPoint == "/system")
		})
		if i < 0 || e.Type == "overlay" {
			continue
		}
		if want := "/dev/block/by-name/" + b.Partitions[i].Name; path.Base(e.Device) != path.Base(want) || !slices.Contains(e.Options, "ro") {
			return fmt.Errorf("%s: a verified image mounts %s from %s, with the option ro", e.Pos, e.MountPoint, want)
		}
		words := strings.Fields(lines[e.Pos.Line-1])
		if words[4][0] == '#' {
			words = append(words[:4], "defaults")
		}
		if !e.AVB {
			words[4] += ",avb"
		}
		if twoSlots && !e.SlotSelect {
			words[4] += ",slotselect"
		}
		lines[e.Pos.Line-1] = strings.Join(words, " ")
	}
	root[name] = root[name].With([]byte(strings.Join(lines, "\n")))
	return nil
}
