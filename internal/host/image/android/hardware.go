package android

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// guessArguments works out the names by which the rc files import each other
// and find the fstab. On a device they come from the boot loader.
func guessArguments(t fstree.Tree) []string {
	var boards, fstabs []string
	boardRC := regexp.MustCompile(`^(?:/vendor/etc/init/hw)?/init\.([\w-]+)\.rc$`)
	for _, name := range t.Paths() {
		if m := boardRC.FindStringSubmatch(name); m != nil {
			boards = append(boards, m[1])
		} else if suffix, ok := strings.CutPrefix(path.Base(name), "fstab."); ok {
			fstabs = append(fstabs, suffix)
		}
	}
	firstOf := func(names []string) string {
		if i := slices.IndexFunc(names, func(name string) bool { return slices.Contains(boards, name) }); i >= 0 {
			return names[i]
		}
		return ""
	}
	platform := firstOf(fstabs)
	hardware := cmp.Or(firstOf(deviceNames(t)), platform, "unknown")
	arguments := []string{"androidboot.hardware=" + hardware}
	if platform != "" && platform != hardware {
		arguments = append(arguments, "androidboot.hardware.platform="+platform)
	}
	for _, name := range t.Select(isFstab) {
		if text, _ := t.Text(name); strings.Contains(text, "slotselect") {
			return append(arguments, "androidboot.slot_suffix=_a")
		}
	}
	return arguments
}

// Drivers returns the modules that the tree's daemons need, and the text of a modules.options for them.
func Drivers(t fstree.Tree) (modules []string, options string) {
	for _, need := range [][]string{{"apexd", "loop", "dm-verity"}, {"vold", "dm-mod", "configfs", "fuse"}, {"servicemanager", "binder_linux"}} {
		if t.File("/system/bin/"+need[0]) != nil {
			modules = append(modules, need[1:]...)
		}
	}
	return modules, "options binder_linux devices=binder,hwbinder,vndbinder\n"
}

// deviceNames returns what the .prop files call the device.
func deviceNames(t fstree.Tree) (names []string) {
	keys := []string{"ro.hardware", "ro.product.vendor.device", "ro.product.device", "ro.product.board", "ro.build.product"}
	for _, file := range []string{"/vendor/build.prop", "/system/build.prop"} {
		text, _ := t.Text(file) // init reports what is wrong with the file
		lines, _ := propfile.Parse(file, text)
		for _, line := range lines {
			if slices.Contains(keys, line.Name) {
				names = append(names, line.Value)
			}
		}
	}
	return names
}
