package image

import (
	"bytes"
	"cmp"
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
	shipped := b.shipped()
	for _, name := range b.root.Paths() {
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
				b.warn("%s needs %s, which is not in the image; add its package to the product's, or put it in an overlay's system/lib", origin(queue[0], b.root[queue[0]]), lib)
				continue
			}
			perm := uint32(0o644)
			if strings.HasPrefix(lib, "ld-") {
				perm = 0o755
			}
			name, err := b.root.Add(path.Join(libDir, lib), fstree.HostFile(perm, source))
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
	n := b.root[name]
	object, err := openELF(n)
	if err != nil {
		return nil
	}
	defer object.Close()
	native := map[string]elf.Machine{"arm64": elf.EM_AARCH64, "arm": elf.EM_ARM}[b.board.Arch]
	if object.Machine != native {
		// A 64-bit kernel may well run 32-bit programs.
		if object.Machine != elf.EM_ARM {
			b.warn("%s is built for %v, but the board is %s", cmp.Or(n.Origin, name), object.Machine, b.board.Arch)
		}
		return nil
	}
	libs, _ := object.ImportedLibraries()
	if slices.Contains(libs, "libc.so") {
		return nil // Debian's libraries are no use to bionic or musl.
	}
	if section := object.Section(".interp"); section != nil {
		loader, _ := section.Data()
		if !bytes.Contains(loader, []byte("/ld-linux")) {
			return nil
		}
		libs = append(libs, path.Base(string(bytes.TrimRight(loader, "\x00"))))
	}
	return libs
}

func openELF(n *fstree.Node) (*elf.File, error) {
	if n.Source != "" {
		return elf.Open(n.Source)
	}
	return elf.NewFile(bytes.NewReader(n.Data))
}

// usesBionic reports whether a file is a program for Android's C library, or its linker.
func usesBionic(name string, n *fstree.Node) bool {
	if base := path.Base(name); base == "linker" || base == "linker64" {
		return true
	}
	object, err := openELF(n)
	if err != nil {
		return false
	}
	defer object.Close()
	return (n.Mode&0o111 != 0 || isProgramPath(name)) && object.Section(".note.android.ident") != nil
}
