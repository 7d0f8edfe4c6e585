package denials

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/internal/linux/atomicfile"
	"github.com/seinit/seinit/pkg/source"
)

// PolicyDir is the folder of an overlay that joins the vendor policy.
const PolicyDir = "sepolicy"

// maxShown is how many denials Print lists under one cause.
const maxShown = 8

// Print writes diagnoses for a reader: each cause, its denials, then its fix.
func Print(w io.Writer, diagnoses []*Diagnosis) error {
	var b bytes.Buffer
	for i, g := range diagnoses {
		if i > 0 {
			b.WriteByte('\n')
		}
		fmt.Fprintf(&b, "%d. %s [%s]\n", i+1, g.Cause, g.Kind)
		printFirst(&b, "denied", g.Denials)
		printFirst(&b, "logged", g.Failures)
		for _, fix := range g.Fixes {
			fmt.Fprintf(&b, "   Add to %s:\n       %s\n", fix.File, strings.Join(fix.Lines, "\n       "))
		}
		for _, warning := range g.Warnings {
			fmt.Fprintf(&b, "   ! %s\n", warning)
		}
		for _, note := range g.Notes {
			fmt.Fprintf(&b, "   %s\n", note)
		}
	}
	_, err := w.Write(b.Bytes())
	return err
}

func printFirst[T fmt.Stringer](b *bytes.Buffer, verb string, lines []T) {
	for _, line := range lines[:min(len(lines), maxShown)] {
		fmt.Fprintf(b, "   %s: %s\n", verb, line)
	}
	if more := len(lines) - maxShown; more > 0 {
		fmt.Fprintf(b, "   %s: %d more\n", verb, more)
	}
}

// WriteOverlay appends the proposals to the files of an overlay, each under its
// cause, and returns the files that changed. Lines that the overlay already has
// are left out, so that it can be run after every boot.
func WriteOverlay(dir string, diagnoses []*Diagnosis) (changed []string, err error) {
	present, err := overlayLines(filepath.Join(dir, PolicyDir))
	if err != nil {
		return nil, err
	}
	additions := map[string][]byte{}
	for _, g := range diagnoses {
		for _, fix := range g.Fixes {
			var text []byte
			for _, line := range fix.Lines {
				// A rule for all images serves for debug ones, but not the other way round.
				if key := lineKey(line); !present[key] && !present[strings.TrimSuffix(strings.TrimPrefix(key, debugOnly), "')")] {
					present[key], text = true, append(text, line+"\n"...)
				}
			}
			if file := filepath.Join(dir, fix.File); text != nil {
				if additions[file] == nil {
					changed = append(changed, file)
				}
				additions[file] = fmt.Appendf(additions[file], "\n# %s\n%s", g.Cause, text)
			}
		}
	}
	for i, file := range changed {
		if err := appendText(file, string(additions[file])); err != nil {
			return changed[:i], err
		}
	}
	return changed, nil
}

// lineKey is equal for lines that would repeat each other: those that differ
// only in spacing, and two declarations of one type.
func lineKey(line string) string {
	key := strings.Join(strings.Fields(line), " ")
	if strings.HasPrefix(key, "type ") {
		key, _, _ = strings.Cut(strings.ReplaceAll(key, ";", ","), ",")
	}
	return key
}

// overlayLines returns the keys of the lines in a policy folder, at any depth.
func overlayLines(dir string) (map[string]bool, error) {
	present := map[string]bool{}
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		switch {
		case name == "." && errors.Is(err, fs.ErrNotExist):
			return nil
		case err != nil:
			return fmt.Errorf("%s: %w", dir, err)
		case e.IsDir() || strings.HasPrefix(e.Name(), ".") || !strings.HasSuffix(name, ".te") && !strings.HasSuffix(name, "_contexts"):
			return nil
		}
		text, err := source.ReadFile(filepath.Join(dir, name))
		for line := range strings.Lines(text) {
			present[lineKey(line)] = true
		}
		return err
	})
	return present, err
}

// appendText adds to a user's file in one step, keeping its line ends. A file
// in UTF-16 becomes UTF-8.
func appendText(file, text string) error {
	if target, err := filepath.EvalSymlinks(file); err == nil {
		file = target
	}
	mode := fs.FileMode(0o644)
	old, err := os.ReadFile(file)
	if info, statErr := os.Stat(file); statErr == nil {
		mode = info.Mode().Perm()
	} else if errors.Is(err, fs.ErrNotExist) {
		err = os.MkdirAll(filepath.Dir(file), 0o755)
	}
	if err == nil && bytes.IndexByte(old, 0) >= 0 {
		var decoded string
		decoded, err = source.Decode(file, old)
		old = []byte(decoded)
	}
	if err != nil {
		return err
	}
	if len(old) == 0 {
		text = strings.TrimPrefix(text, "\n")
	} else if old[len(old)-1] != '\n' {
		text = "\n" + text
	}
	if bytes.Contains(old, []byte("\r\n")) {
		text = strings.ReplaceAll(text, "\n", "\r\n")
	}
	return atomicfile.ReplaceShared(file, mode, func(f *os.File) error {
		_, err := f.Write(append(old, text...))
		return errors.Join(err, f.Sync())
	})
}
