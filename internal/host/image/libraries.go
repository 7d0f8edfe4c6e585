package image

import (
	"context"
	"debug/elf"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/host/image/fstree"
)

// addLibraries adds the shared libraries that the image's programs and libraries need, as
// far as the fetched packages have them.
func (b *builder) addLibraries(context.Context) error {
	have := map[string]bool{}
	var queue []string
	shipped := b.Root.Without(b.Remove...)
	for _, name := range b.Root.Paths() {
		have[path.Base(name)] = true
		if n := shipped[name]; n != nil && n.Type() == syscall.S_IFREG && (n.Mode&0o111 != 0 || strings.Contains(path.Base(name), ".so")) {
			queue = append(queue, name)
		}
	}
	for ; len(queue) > 0; queue = queue[1:] {
		for _, lib := range b.librariesOf(queue[0]) {
			if have[lib] {
				continue
			}
			have[lib] = true
			source, ok := b.packages.Library(lib)
			if !ok {
				b.Warn("%s needs %s, which is not in the image; add its package to the product's, or put it in an overlay's system/lib", b.Root.Origin(queue[0]), lib)
				continue
			}
			perm := uint32(0o644)
			if strings.HasPrefix(lib, "ld-") {
				perm = 0o755
			}
			name, err := b.Root.Add(path.Join(libDir, lib), fstree.HostFile(perm, source))
			if err != nil {
				return err
			}
			queue = append(queue, name)
		}
	}
	return nil
}

// librariesOf returns the loader and libraries that a file asks for. Anything
// that cannot be read as a program, such as a script, asks for none.
func (b *builder) librariesOf(name string) []string {
	object, err := b.Root[name].Object()
	switch native := map[string]elf.Machine{"arm64": elf.EM_AARCH64, "arm": elf.EM_ARM}[b.board.Arch]; {
	case err != nil:
	case object.Machine != native:
		if object.Machine != elf.EM_ARM { // a 64-bit kernel may well run 32-bit programs
			b.Warn("%s is built for %v, but the board is %s", b.Root.Origin(name), object.Machine, b.board.Arch)
		}
	case slices.Contains(object.Libraries, "libc.so"): // Debian's libraries are no use to bionic or musl
	case object.Loader == "":
		return object.Libraries
	case strings.Contains(object.Loader, "/ld-linux"):
		return append(object.Libraries, path.Base(object.Loader))
	}
	return nil
}

// usesBionic reports whether a file is a program for Android's C library, or its linker.
func usesBionic(name string, n *fstree.Node) bool {
	if base := path.Base(name); base == "linker" || base == "linker64" {
		return true
	}
	object, _ := n.Object() // what is no program uses none
	return object.Bionic && (n.Mode&0o111 != 0 || fstree.IsProgram(name))
}
