package image

import (
	"bytes"
	"cmp"
	"context"
	"debug/elf"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/instrument/testagent"
	"github.com/seinit/seinit/internal/toolbox"
)

const (
	binDir = "/system/bin"
	libDir = "/system/lib"
)

var busybox = board.File{Package: "busybox-static", Path: "bin/busybox"}

func standardPrograms() []board.File {
	return []board.File{
		// Static, so that a shell starts quickly and maps no library.
		{Package: "mksh", Path: "lib/*-linux-musl*/bin/mksh"},
		{Package: "secilc", Path: "bin/secilc"},
		{Package: "e2fsprogs", Path: "sbin/e2fsck"},
		{Package: "e2fsprogs", Path: "sbin/mke2fs"},
		{Package: "e2fsprogs", Path: "sbin/tune2fs"},
	}
}

// GuestDir returns the folder with init, ueventd and toolbox for arch. libDir
// is as in Options.
func GuestDir(libDir, arch string) (string, error) {
	dirs := []string{cmp.Or(libDir, os.Getenv("SEINIT_LIBDIR"))}
	if dirs[0] == "" {
		self, err := hosttool.Self()
		if err != nil {
			return "", err
		}
		prefix := filepath.Dir(filepath.Dir(self))
		dirs = []string{filepath.Join(prefix, "lib/seinit"), prefix}
	}
	for _, dir := range dirs {
		if _, err := os.Stat(filepath.Join(dir, arch, "init")); err == nil {
			return filepath.Abs(filepath.Join(dir, arch))
		}
	}
	return "", fmt.Errorf("no %s/init in %s: run `make build`, or name its folder in $SEINIT_LIBDIR", arch, strings.Join(dirs, " or "))
}

func (b *builder) addProgram(name string, n *fstree.Node) error {
	n.GID = shellGID
	_, err := b.root.Add(path.Join(binDir, name), n)
	return err
}

func (b *builder) addOwnPrograms(context.Context) error {
	var err error
	// As on Android, ueventd is a name of init, whose pages are in memory already.
	programs := map[string]*fstree.Node{"ueventd": fstree.Symlink("init")}
	for _, name := range []string{"init", "toolbox", "auditd", "logd", "secmark", "sntpd"} {
		if programs[name], err = b.guestProgram(name); err != nil {
			return err
		}
	}
	for _, c := range append(toolbox.Commands(), testagent.Command) {
		if !c.Daemon {
			programs[c.Name] = fstree.Symlink("toolbox")
		} else if programs[c.Name] == nil {
			programs[c.Name] = programs["toolbox"].Copy()
		}
	}
	for _, name := range b.Instruments {
		if programs[name], err = b.guestProgram("instrument"); err != nil {
			return err
		}
	}
	for name, n := range programs {
		if err := b.addProgram(name, n); err != nil {
			return err
		}
	}
	return nil
}

func (b *builder) addGuestProgram(name string) error {
	n, err := b.guestProgram(name)
	if err != nil {
		return err
	}
	return b.addProgram(name, n)
}

// guestProgram reads one of our programs at once, as a compiler may be about to replace it.
func (b *builder) guestProgram(name string) (*fstree.Node, error) {
	dir, err := GuestDir(b.LibDir, b.board.Arch)
	if err != nil {
		return nil, err
	}
	data, err := os.ReadFile(filepath.Join(dir, name))
	return fstree.File(0o755, data), err
}

func (b *builder) addDebianPrograms(context.Context) error {
	for _, f := range slices.Concat(standardPrograms(), []board.File{busybox}, b.board.Programs) {
		source, err := b.hostPath(f)
		if err != nil {
			return err
		}
		name := path.Base(f.Path)
		if name == "mksh" {
			name = "sh"
		}
		n := fstree.HostFile(0o755, source)
		n.Origin = f.Path
		if err := b.addProgram(name, n); err != nil {
			return err
		}
	}
	program, err := b.root[binDir+"/busybox"].Bytes()
	if err != nil {
		return err
	}
	applets := busyboxApplets(program)
	if !slices.Contains(applets, "cat") {
		return fmt.Errorf("cannot find the list of commands in %s's busybox", busybox.Package)
	}
	// These signal PID 1 as busybox's own init expects, which ours ignores.
	misleading := []string{"halt", "poweroff", "reboot", "linuxrc"}
	for _, name := range applets {
		if b.root[path.Join(binDir, name)] == nil && !slices.Contains(misleading, name) {
			if err := b.addProgram(name, fstree.Symlink("busybox")); err != nil {
				return err
			}
		}
	}
	return nil
}

// busyboxApplets reads the sorted list of names that busybox searches, since a
// program for another architecture cannot be asked.
func busyboxApplets(program []byte) []string {
	start := bytes.Index(program, []byte("[\x00[[\x00"))
	if start < 0 {
		return nil
	}
	var names []string
	for name := range bytes.SplitSeq(program[start:], []byte{0}) {
		if len(names) > 0 && string(name) <= names[len(names)-1] || bytes.ContainsAny(name, "/ ") {
			break
		}
		names = append(names, string(name))
	}
	return names
}

// addLibraries adds the shared libraries that the image's programs need, as
// far as the fetched packages have them.
func (b *builder) addLibraries(context.Context) error {
	have := map[string]bool{}
	var queue []string
	for _, name := range b.root.Paths() {
		have[path.Base(name)] = true
		if n := b.root[name]; n.Type() == syscall.S_IFREG && n.Mode&0o111 != 0 {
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
				b.warn("%s needs %s, which is not in the image; put it in an overlay's system/lib", queue[0], lib)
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
	var content io.ReaderAt = bytes.NewReader(n.Data)
	if n.Source != "" {
		f, err := os.Open(n.Source)
		if err != nil {
			return nil
		}
		defer f.Close()
		content = f
	}
	object, err := elf.NewFile(content)
	if err != nil {
		return nil
	}
	native := map[string]elf.Machine{"arm64": elf.EM_AARCH64, "arm": elf.EM_ARM}[b.board.Arch]
	if object.Machine != native {
		// A 64-bit kernel may well run 32-bit programs.
		if object.Machine != elf.EM_ARM {
			b.warn("%s is built for %v, but the board is %s", cmp.Or(n.Origin, name), object.Machine, b.board.Arch)
		}
		return nil
	}
	libs, _ := object.ImportedLibraries()
	if section := object.Section(".interp"); section != nil {
		loader, _ := section.Data()
		if !bytes.Contains(loader, []byte("/ld-linux")) {
			return nil // Debian's libraries are no use to bionic or musl.
		}
		libs = append(libs, path.Base(string(bytes.TrimRight(loader, "\x00"))))
	}
	return libs
}
