package disk

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/fstab"
)

// AddMounts gives the image an fstab and an rc file that mounts it, unless the overlays have, and then the flags of a verified image.
func (d *Disk) AddMounts(root fstree.Tree) (err error) {
	if root.Lookup(d.board.Fstab()) == nil {
		err = root.Put(d.board.Fstab(), fstree.File(0o644, fstabOf(d.board.Partitions)))
	}
	file := "/vendor/etc/init/hw/init." + d.board.Hardware + ".rc"
	text, mountsAny := missingMounts(root.Without(d.Remove...), d.board)
	if root.Lookup(file) != nil {
		if file = "/vendor/etc/init/mount_all.rc"; mountsAny { // the board's own file may mount in any way
			text = ""
		}
	}
	if text != "" {
		err = errors.Join(err, root.Put(file, fstree.File(0o644, []byte(text))))
	}
	if err != nil || d.signer == nil {
		return err
	}
	return flagFstab(root, d.board, d.AB)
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
		case p.HoldsData():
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
// It also reports whether one has any mount_all, or mounts a writable partition itself.
func missingMounts(root fstree.Tree, b *board.Board) (actions string, mountsAny bool) {
	early, late, inTime := "on fs\n    mount_all --early\n\n", "on late-fs\n    mount_all --late\n", false
	for _, st := range root.Statements() {
		w := st.Words
		mountsAny = mountsAny || w[0] == "mount_all" ||
			w[0] == "mount" && len(w) > 3 && w[3] != "/" && slices.ContainsFunc(b.Partitions, func(p board.Partition) bool { return p.Writable && p.Mount == w[3] })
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
	return early + late, mountsAny
}

// flagFstab adds to the fstab of a verified image the flags that its lines lack.
func flagFstab(root fstree.Tree, b *board.Board, twoSlots bool) error {
	name, _ := root.Resolve(b.Fstab())
	text, err := root.Text(name)
	if err != nil {
		return err
	}
	entries, _ := fstab.Parse(root.Origin(name), text) // seinit check reports its faults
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
