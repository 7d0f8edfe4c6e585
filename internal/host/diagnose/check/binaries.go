package check

import (
	"bytes"
	"debug/elf"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
)

// An object is what the kernel and the loader ask of a program or a library.
type object struct {
	machine          elf.Machine
	loader           string
	needed, runPaths []string
	isGo             bool
}

// object reads the ELF file at a device path. It returns nil for any other file.
func (c *checker) object(name string) *object {
	o, known := c.objects[name]
	if known {
		return o
	}
	c.objects[name] = nil
	if info, err := os.Stat(c.root.Path(name)); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	f, err := elf.Open(c.root.Path(name))
	if err != nil {
		return nil
	}
	defer f.Close()
	o = &object{machine: f.Machine, isGo: f.Section(".note.go.buildid") != nil || f.Section(".gopclntab") != nil}
	for _, p := range f.Progs {
		if p.Type == elf.PT_INTERP {
			loader, _ := io.ReadAll(io.LimitReader(p.Open(), 4096))
			o.loader = string(bytes.TrimRight(loader, "\x00"))
		}
	}
	o.needed, _ = f.ImportedLibraries()
	for _, tag := range []elf.DynTag{elf.DT_RUNPATH, elf.DT_RPATH} {
		lists, _ := f.DynString(tag)
		for _, list := range lists {
			o.runPaths = append(o.runPaths, strings.Split(strings.NewReplacer("${ORIGIN}", path.Dir(name), "$ORIGIN", path.Dir(name)).Replace(list), ":")...)
		}
	}
	c.objects[name] = o
	return o
}

// initProgram returns the device path of the tree's init, or "".
func (c *checker) initProgram() string {
	for _, name := range []string{"/system/bin/init", "/init"} {
		if !c.alone && c.root.Exists(name) {
			return c.root.Resolve(name)
		}
	}
	return ""
}

// initObject is nil unless the tree has a real init, and so can be taken to have all that a program needs.
func (c *checker) initObject() *object {
	if name := c.initProgram(); name != "" {
		return c.object(name)
	}
	return nil
}

// isOwnImage reports whether the tree is a whole image with seinit as its init.
func (c *checker) isOwnImage() bool {
	init := c.initObject()
	return init != nil && init.isGo && c.values["ro.product.system.name"] == "seinit"
}

func processor(m elf.Machine) string {
	names := map[elf.Machine]string{elf.EM_AARCH64: "arm64", elf.EM_ARM: "32-bit ARM", elf.EM_X86_64: "x86-64", elf.EM_386: "32-bit x86"}
	if name, ok := names[m]; ok {
		return name
	}
	return strings.TrimPrefix(m.String(), "EM_")
}

// checkRuns looks into a program for what would keep it from running.
func (c *checker) checkRuns(p program, s *script) {
	const maxInterpreters = 4 // as in the kernel
	name, what := p.target, p.String()
	for range maxInterpreters {
		if o := c.object(name); o != nil {
			c.checkObject(p, s, name, what)
			return
		}
		start, ok := head(c.root.Path(name))
		line, _, _ := strings.Cut(start, "\n")
		interpreter, isScript := strings.CutPrefix(line, "#!")
		interpreter, _, _ = strings.Cut(strings.TrimLeft(strings.ReplaceAll(interpreter, "\t", " "), " "), " ")
		switch {
		case !ok:
			return
		case strings.HasPrefix(line, "\ufeff#!"):
			c.Errorf(p.Pos, "interpreter", "%s has a byte order mark before its #!, so the kernel does not take it for a script: save it without one", what)
			return
		case !isScript || interpreter == "":
			if c.initObject() != nil {
				c.Errorf(p.Pos, "interpreter", "%s is neither a program nor a script: if it is a script, begin it with #!/system/bin/sh", what)
			}
			return
		case strings.HasSuffix(interpreter, "\r"):
			c.Errorf(p.Pos, "interpreter", "%s names the interpreter %s with a CR (carriage return) after it, and no file has that name: save the script with Unix line ends",
				what, strings.TrimRight(interpreter, "\r"))
			return
		case c.surelyLacks(interpreter):
			c.Errorf(p.Pos, "interpreter", "%s names the interpreter %s, which does not exist: add it to the image, or write #!/system/bin/sh", what, interpreter)
			return
		}
		name, what = c.resolve(interpreter), fmt.Sprintf("%s, the interpreter of %s,", interpreter, p)
	}
}

// head returns as much of a plain file as the kernel reads to tell its format.
func head(file string) (start string, ok bool) {
	if info, err := os.Stat(file); err != nil || !info.Mode().IsRegular() {
		return "", false
	}
	f, err := os.Open(file)
	if err != nil {
		return "", false
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, 256))
	return string(data), err == nil
}

// surelyLacks reports whether the device has no such file either.
func (c *checker) surelyLacks(name string) bool {
	name = c.resolve(name)
	return c.initProgram() != "" && partitionOf(name) != "" && c.root.Exists(partitionOf(name)) && !c.root.Exists(name) && !c.leftOut(name)
}

func (c *checker) checkObject(p program, s *script, name, what string) {
	o := c.object(name)
	// A 64-bit kernel may well run 32-bit programs. Android's 32-bit systems often have such a kernel.
	runs, board := []elf.Machine{o.machine}, "ARM"
	if init := c.initObject(); init != nil {
		runs, board = []elf.Machine{init.machine, map[elf.Machine]elf.Machine{elf.EM_AARCH64: elf.EM_ARM, elf.EM_X86_64: elf.EM_386}[init.machine]}, processor(init.machine)
		if !init.isGo && init.machine == elf.EM_ARM {
			runs = append(runs, elf.EM_AARCH64)
		}
	} else if c.overlay {
		runs = []elf.Machine{elf.EM_AARCH64, elf.EM_ARM}
	}
	switch {
	case !slices.Contains(runs, o.machine):
		c.Errorf(p.Pos, "wrong-processor", "%s is built for %s, and the image for %s: build it with a cross-compiler, or for Go with GOARCH", what, processor(o.machine), board)
	case o.loader == "":
	case c.surelyLacks(o.loader):
		c.Errorf(p.Pos, "interpreter", "%s needs the loader %s, which does not exist: add it to the image, or link the program statically", what, o.loader)
	case c.initObject() != nil && c.root.Exists(o.loader) && !c.root.Exists("/system/apex") && !c.isFirmware():
		// An APEX has libraries of its own, and unpacked firmware often lacks the largest.
		c.checkLibraries(p, s, name, what)
	}
}

// libraryPath returns the folders in which a program's loader looks, or nil if it may look anywhere.
func (c *checker) libraryPath(p program, s *script, o *object) (dirs []string) {
	if !strings.HasPrefix(path.Base(o.loader), "ld-") || c.root.Exists("/etc/ld.so.cache") ||
		c.root.Exists("/etc/"+strings.TrimSuffix(path.Base(o.loader), ".so.1")+".path") {
		return nil
	}
	triplet := map[elf.Machine]string{elf.EM_AARCH64: "aarch64-linux-gnu", elf.EM_ARM: "arm-linux-gnueabihf"}[o.machine]
	for _, dir := range []string{"/lib", "/usr/lib", "/usr/local/lib", "/lib64", "/usr/lib64"} {
		dirs = append(dirs, dir, path.Join(dir, triplet))
	}
	return append(dirs, extraLibraryPath(p, s)...)
}

func extraLibraryPath(p program, s *script) (dirs []string) {
	for _, entry := range slices.Concat(s.exports, p.Env) {
		if list, ok := strings.CutPrefix(entry, "LD_LIBRARY_PATH="); ok {
			dirs = append(dirs, strings.Split(list, ":")...)
		}
	}
	return dirs
}

// checkLibraries follows the libraries that a program needs, and theirs.
func (c *checker) checkLibraries(p program, s *script, name, what string) {
	main := c.object(name)
	search, extra := c.libraryPath(p, s, main), extraLibraryPath(p, s)
	seen := map[string]bool{path.Base(main.loader): true}
	for queue := []string{name}; len(queue) > 0; queue = queue[1:] {
		o := c.object(queue[0])
		if extra = append(extra, o.runPaths...); slices.ContainsFunc(extra, func(dir string) bool { return strings.Contains(dir, "$") || partitionOf(c.resolve(dir)) == "" }) {
			return // the library may come from a place that the image does not hold
		}
		for _, lib := range o.needed {
			if seen[lib] || strings.Contains(main.loader, "musl") && strings.HasPrefix(lib, "libc.") { // musl's loader is its C library
				continue
			}
			seen[lib] = true
			anywhere := c.filesNamed(path.Base(lib))
			candidates := anywhere
			if search != nil && !strings.Contains(lib, "/") {
				candidates = nil
				for _, dir := range slices.Concat(extra, search) {
					candidates = append(candidates, c.root.Resolve(path.Join(dir, lib)))
				}
			}
			fits := func(name string) bool { return c.object(name) != nil && c.object(name).machine == main.machine }
			if i := slices.IndexFunc(candidates, fits); i >= 0 {
				queue = append(queue, candidates[i])
			} else if i := slices.IndexFunc(anywhere, fits); i >= 0 {
				c.Errorf(p.Pos, "missing-library", "%s needs %s, but its loader does not look in %s: move it to /system/lib, or give the service \"setenv LD_LIBRARY_PATH %[3]s\"",
					what, lib, path.Dir(anywhere[i]))
			} else {
				c.Errorf(p.Pos, "missing-library", "%s needs %s, and the image has none for %s: put it in an overlay's system/lib, or link the program statically", what, lib, processor(main.machine))
			}
		}
	}
}

// imageFiles lists the device paths of all that is on the read-only partitions.
func (c *checker) imageFiles() []string {
	if c.listing == nil {
		c.listing = treepolicy.Files(c.root)
	}
	return c.listing
}

func (c *checker) filesNamed(base string) []string {
	return slices.DeleteFunc(slices.Clone(c.imageFiles()), func(name string) bool { return path.Base(name) != base })
}
