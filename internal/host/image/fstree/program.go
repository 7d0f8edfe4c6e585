package fstree

import (
	"bytes"
	"debug/elf"
	"fmt"
	"strings"
	"syscall"
)

// Android's owners of /data and of programs.
const SystemID, ShellID = 1000, 2000

// IsProgram goes by the place, as Android's build does: archives lose the mode.
func IsProgram(name string) bool {
	return !strings.HasPrefix(name, "/data/") && (strings.Contains(name, "/bin/") || strings.Contains(name, "/xbin/"))
}

// Program gives n the group and the mode of a program, or of a link to one, and returns it.
func Program(n *Node) *Node {
	if n.GID = ShellID; n.Type() == syscall.S_IFREG {
		n.Mode = syscall.S_IFREG | 0o755
	}
	return n
}

// An Object is what a program or a library asks of the system.
type Object struct {
	Machine elf.Machine
	// Loader is the path of the dynamic linker, and Libraries are file names.
	Loader    string
	Libraries []string
	// Bionic says that it is built for Android's C library.
	Bionic bool
}

// Object reads the headers of a program or a library.
func (n *Node) Object() (Object, error) {
	f, err := elf.NewFile(bytes.NewReader(n.Data))
	if n.Source != "" {
		f, err = elf.Open(n.Source)
	}
	if err != nil {
		return Object{}, fmt.Errorf("%s is not a program: %w", n.Origin, err)
	}
	defer f.Close()
	o := Object{Machine: f.Machine, Bionic: f.Section(".note.android.ident") != nil}
	if section := f.Section(".interp"); section != nil {
		loader, _ := section.Data() // a damaged program fails in the guest, with the kernel's reason
		o.Loader = strings.TrimRight(string(loader), "\x00")
	}
	o.Libraries, _ = f.ImportedLibraries()
	return o, nil
}
