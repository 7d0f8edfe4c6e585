package install

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

var interpreter = regexp.MustCompile(`^python(3)\.(\d+)-minimal$`)

// Its input has three lines for each file. With a checked hash, a module that an overlay replaces is still noticed.
const compileScript = `
import py_compile, sys
lines = iter(sys.stdin.read().splitlines())
for source, compiled, name in zip(lines, lines, lines):
    py_compile.compile(source, compiled, name, quiet=2, invalidation_mode=py_compile.PycInvalidationMode.CHECKED_HASH)
`

// compilePython adds the byte code of Python's modules, which a device could not keep, and would
// make at each start. Byte code suits any processor, so the same version of Python for this host makes it.
func compilePython(ctx context.Context, root fstree.Tree, set *debian.Set, opts Options) error {
	for _, name := range set.Whole {
		version := interpreter.FindStringSubmatch(name)
		if version == nil {
			continue
		}
		opts.Host.Arch, opts.Host.Release = runtime.GOARCH, cmp.Or(opts.Host.Release, set.Release())
		python := set
		if set.Arch != opts.Host.Arch {
			var err error
			if python, err = debian.Fetch(ctx, opts.Host, []string{name}); err != nil {
				return fmt.Errorf("fetch a Python for this host, to compile modules with: %w", err)
			}
		}
		compiled := map[string]string{}
		var list strings.Builder
		for _, file := range root.Paths() {
			if module, ok := strings.CutSuffix(path.Base(file), ".py"); ok && root[file].Source != "" && strings.HasPrefix(file, "/usr/lib/python3") {
				stored := fmt.Sprint(len(compiled))
				compiled[stored] = path.Join(path.Dir(file), "__pycache__", module+".cpython-"+version[1]+version[2]+".pyc")
				fmt.Fprintf(&list, "%s\n%s\n%s\n", root[file].Source, stored, file)
			}
		}
		key := cache.Key(compileScript, python.Packages[name].SHA256, strings.ReplaceAll(list.String(), opts.Host.Dir, ""))
		dir, err := opts.Cache.Get(ctx, "bytecode-"+key, func(dir string) error {
			opts.Host.Progress("Compiling Python's modules")
			return cmp.Or(runPython(ctx, python, name, dir, list.String()), nameByContent(dir))
		})
		if err != nil {
			return err
		}
		made, err := os.ReadDir(dir) // a module with a syntax error, such as a test's, has none
		for _, e := range made {
			stored, sum, _ := strings.Cut(e.Name(), "-")
			err = cmp.Or(err, root.Put(compiled[stored], fstree.FixedFile(0o644, filepath.Join(dir, e.Name()), sum)))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// nameByContent adds its hash to each file's name. An image's UUIDs follow from those, and so not from which host's Python made them.
func nameByContent(dir string) error {
	made, err := os.ReadDir(dir)
	for _, e := range made {
		file := filepath.Join(dir, e.Name())
		data, readErr := os.ReadFile(file)
		err = cmp.Or(err, readErr, os.Rename(file, file+"-"+cache.Key(string(data))))
	}
	return err
}

// runPython runs an unpacked Python with its own loader and libraries, so that the host's are of no account.
func runPython(ctx context.Context, set *debian.Set, name, dir, input string) error {
	program, err := set.Find(name, "bin/"+strings.TrimSuffix(name, "-minimal"))
	if err != nil {
		return err
	}
	loader, err := set.Find(name, "lib/*-linux-gnu*/ld-linux*")
	if err != nil {
		return err
	}
	var libraries []string
	for _, unpacked := range set.Dirs(name) {
		triplet := filepath.Base(filepath.Dir(loader))
		libraries = append(libraries, filepath.Join(unpacked, "usr/lib", triplet), filepath.Join(unpacked, "lib", triplet))
	}
	cmd := hosttool.Command(ctx, loader, "--library-path", strings.Join(libraries, ":"), program, "-S", "-B", "-P", "-c", compileScript)
	cmd.Dir, cmd.Stdin = dir, strings.NewReader(input)
	cmd.Env = []string{"PYTHONHOME=" + filepath.Join(set.Dir("lib"+name), "usr"), "PYTHONHASHSEED=0", "PYTHONUTF8=1"}
	_, _, err = hosttool.Output(ctx, cmd)
	return err
}
