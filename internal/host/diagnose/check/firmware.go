package check

import (
	"bytes"
	"debug/elf"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

// This file is about the firmware of a device that has shipped, and so is known to boot.

var (
	// leftovers are lines that Android's init logs and passes over, and that its build lets through.
	leftovers = strings.Fields("duplicate-service duplicate-interface undefined-service unexported-trigger property-denied unknown-user unknown-group release")
	// survivable are the other faults that do not stop its boot.
	survivable = strings.Fields(`argument unknown-capability import-cycle property-name property-value property-type missing-program not-executable
		interpreter missing-library wrong-processor program-label no-transition no-entrypoint undefined-context neverallow permissive`)

	unknownWord = regexp.MustCompile(`^unknown (command|service option|user|group) "(\w+)"`)
)

// isFirmware reports whether Android's build made the tree.
func (c *checker) isFirmware() bool {
	if init := c.initObject(); init != nil && init.isGo || c.overlay {
		return false
	}
	// Init derives the fingerprint at boot if no file has it, so the build's id counts too.
	return slices.ContainsFunc([]string{"ro.build.", "ro.system.build.", "ro.vendor.build."}, func(prefix string) bool {
		return c.values[prefix+"fingerprint"] != "" || c.values[prefix+"id"] != "" && c.values[prefix+"version.sdk"] != ""
	})
}

// soften makes warnings of the errors that the firmware's own init survives.
// A tree without that init may be on its way to being built, so only leftovers pass there.
func (c *checker) soften() {
	init := c.initObject()
	softened := false
	for i := range c.Problems {
		p := &c.Problems[i]
		k := kindOf(filepath.Base(p.File))
		skipsLine := p.Rule == "syntax" && (k == initFile || k == ueventdFile || k == propFile)
		if p.Severity != source.Error || !slices.Contains(leftovers, p.Rule) && (init == nil || !skipsLine && !slices.Contains(survivable, p.Rule)) {
			continue
		}
		p.Severity, softened = source.Warning, true
		if m := unknownWord.FindStringSubmatch(p.Message); m != nil && init != nil && c.makerKnows(m[1], m[2]) {
			p.Rule, p.Message = "unsupported", "the "+m[1]+" "+m[2]+" seems to be the maker's own: its system has the word, and seinit does not know it"
		}
	}
	if softened {
		c.note("this is a device's firmware, so what Android's init logs and survives is a warning; --strict makes it an error")
	}
}

// makerKnows reports whether a keyword is in the tree's init, or a user's name in its C library.
func (c *checker) makerKnows(what, word string) bool {
	names := []string{c.initProgram()}
	if what == "user" || what == "group" {
		names = append(names, "/system/lib64/bootstrap/libc.so", "/system/lib/bootstrap/libc.so", "/system/lib64/libc.so", "/system/lib/libc.so")
	}
	return slices.ContainsFunc(names, func(name string) bool {
		if _, read := c.constants[name]; !read && c.object(name) != nil {
			c.constants[name] = readOnlyData(c.root.Path(name))
		}
		return bytes.Contains(c.constants[name], []byte("\x00"+word+"\x00"))
	})
}

func readOnlyData(file string) []byte {
	f, err := elf.Open(file)
	if err != nil {
		return nil
	}
	defer f.Close()
	section := f.Section(".rodata")
	if section == nil || section.Size > source.MaxSize {
		return nil
	}
	data, _ := section.Data()
	return data
}

// leftOut reports whether an unpacked firmware's own list of its files has one that the tree lacks.
func (c *checker) leftOut(name string) bool {
	if c.manifest == nil {
		c.manifest = map[string]bool{}
		list := filepath.Join(c.root.Dir(), "all_files.txt")
		if info, err := os.Stat(list); err == nil && info.Mode().IsRegular() {
			text, _ := source.ReadFile(list)
			for word := range strings.FieldsSeq(text) {
				c.manifest[filepath.Join(c.root.Dir(), word)] = true
			}
		}
	}
	return c.manifest[c.root.Path(name)]
}

// apexMayReplace reports whether a service says that an APEX may define it anew.
func (c *checker) apexMayReplace(service source.Pos) bool {
	text, _ := source.ReadFile(service.File)
	for pos, line := range source.Lines(service.File, text) {
		switch words := source.AppendFields(nil, line); {
		case pos.Line <= service.Line || len(words) == 0:
		case words[0] == "updatable":
			return c.root.Exists("/system/apex") || c.isFirmware()
		case words[0] == "service" || words[0] == "on":
			return false
		}
	}
	return false
}
