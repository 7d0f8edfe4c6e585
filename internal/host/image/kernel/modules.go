package kernel

import (
	"bytes"
	"compress/gzip"
	"debug/elf"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// moduleFile returns the name of a module's file once decompressed, or "" if
// path is no module.
func moduleFile(path string) string {
	name := filepath.Base(path)
	for _, ext := range []string{".xz", ".zst", ".gz"} {
		name = strings.TrimSuffix(name, ext)
	}
	if !strings.HasSuffix(name, ".ko") {
		return ""
	}
	return name
}

// canonical spells a module's name as the kernel does.
func canonical(name string) string {
	return strings.ReplaceAll(strings.TrimSuffix(name, ".ko"), "-", "_")
}

// Lacks returns those of the named drivers that are neither modules nor known
// to be built in. It is certain only if the kernel lists what is built in.
func (k *Kernel) Lacks(names []string) (missing []string, certain bool) {
	for _, name := range names {
		// File systems up to Linux 6.13 ask for this one by an alias, so boards name it. They
		// cannot be built without it, so a kernel that has no such driver needs none.
		if canonical(name) == "crc32c_generic" {
			continue
		}
		if k.modules[canonical(name)] == "" && !k.builtin[canonical(name)] {
			missing = append(missing, name)
		}
	}
	return missing, k.builtin != nil
}

type module struct {
	name, file string
	data       []byte
	info       map[string][]string
	needs      []*module // all of them, in the order of loading
}

// Modules returns, by file name, a flat folder as Android has them: those of
// the named drivers that are modules, all they depend on, and modules.dep,
// modules.softdep and modules.alias. With load, modules.load lists the named.
func (k *Kernel) Modules(names []string, load bool) (map[string][]byte, error) {
	set := moduleSet{k, map[string]*module{}}
	var loadList, deps, softdeps, aliases bytes.Buffer
	listed := map[*module]bool{nil: true}
	for _, name := range names {
		m, err := set.add(name)
		if err != nil {
			return nil, err
		}
		if !listed[m] {
			listed[m] = true
			fmt.Fprintln(&loadList, m.file)
		}
	}
	files := map[string][]byte{}
	for _, name := range slices.Sorted(maps.Keys(set.modules)) {
		m := set.modules[name]
		files[m.file] = m.data
		deps.WriteString(m.file + ":")
		for _, dep := range slices.Backward(m.needs) {
			deps.WriteString(" " + dep.file)
		}
		deps.WriteString("\n")
		softdeps.WriteString(set.softdeps(m))
		for _, alias := range m.info["alias"] {
			fmt.Fprintf(&aliases, "alias %s %s\n", alias, m.name)
		}
	}
	files["modules.dep"], files["modules.softdep"], files["modules.alias"] = deps.Bytes(), softdeps.Bytes(), aliases.Bytes()
	if load {
		files["modules.load"] = loadList.Bytes()
	}
	return files, nil
}

type moduleSet struct {
	kernel  *Kernel
	modules map[string]*module
}

// add returns nil if the kernel has no such module.
func (s moduleSet) add(name string) (*module, error) {
	name = canonical(name)
	path := s.kernel.modules[name]
	if m := s.modules[name]; m != nil || path == "" {
		return m, nil
	}
	m, err := readModule(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	s.modules[name] = m
	for _, depName := range strings.FieldsFunc(strings.Join(m.info["depends"], ","), func(r rune) bool { return r == ',' }) {
		dep, err := s.add(depName)
		if err != nil {
			return nil, err
		}
		if dep == nil {
			return nil, fmt.Errorf("%s needs the module %s, which is missing", path, depName)
		}
		for _, d := range append(slices.Clone(dep.needs), dep) {
			if !slices.Contains(m.needs, d) {
				m.needs = append(m.needs, d)
			}
		}
	}
	return m, nil
}

// softdeps returns m's lines of modules.softdep. They name only modules of the
// set, so that nobody tries to load one that was left out.
func (s moduleSet) softdeps(m *module) string {
	var lines, when string
	for word := range strings.FieldsSeq(strings.Join(m.info["softdep"], " ")) {
		if strings.HasSuffix(word, ":") {
			when = word
			continue
		}
		for _, name := range slices.Sorted(maps.Keys(s.modules)) {
			if when != "" && (name == canonical(word) || slices.Contains(s.modules[name].info["alias"], word)) {
				lines += fmt.Sprintf("softdep %s %s %s\n", m.name, when, name)
			}
		}
	}
	return lines
}

func readModule(path string) (*module, error) {
	data, err := decompress(path)
	if err != nil {
		return nil, err
	}
	object, err := elf.NewFile(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	section := object.Section(".modinfo")
	if section == nil {
		return nil, fmt.Errorf("not a kernel module: it has no .modinfo")
	}
	info, err := section.Data()
	if err != nil {
		return nil, err
	}
	file := moduleFile(path)
	m := &module{name: canonical(file), file: file, data: data, info: map[string][]string{}}
	for field := range strings.SplitSeq(string(info), "\x00") {
		if key, value, ok := strings.Cut(field, "="); ok {
			m.info[key] = append(m.info[key], value)
		}
	}
	return m, nil
}

// decompress spares the board from doing it at every boot.
func decompress(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var r io.Reader
	switch filepath.Ext(path) {
	case ".xz":
		r, err = xz.NewReader(bytes.NewReader(data))
	case ".gz":
		r, err = gzip.NewReader(bytes.NewReader(data))
	case ".zst":
		r, err = zstd.NewReader(bytes.NewReader(data), zstd.WithDecoderConcurrency(1))
	default:
		return data, nil
	}
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(r, maxUnpacked))
}
