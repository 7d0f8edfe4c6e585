package check

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/litter"
	"github.com/seinit/seinit/internal/host/diagnose/denials"
	"github.com/seinit/seinit/internal/host/image/part"
	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
	"github.com/seinit/seinit/rootfs"
)

// namesUnknown matches the compiler's complaints of a name or a macro that other sources may define.
var namesUnknown = regexp.MustCompile(`unknown|not de(clared|fined)|has no type|not within scope|syntax error .* in "(\w+\(|\w+xperm )`)

// checkOverlay checks an overlay as part of an image that has only seinit's own files and policy beside it.
func checkOverlay(ctx context.Context, dir string, opts Options) (*Report, error) {
	policyDir := filepath.Join(dir, denials.PolicyDir)
	policy, err := policybuild.Build(ctx, policybuild.Options{Vendor: []policybuild.Source{{Name: policyDir, FS: os.DirFS(policyDir)}}})
	if err != nil {
		faults := problemsIn(err)
		if faults == nil {
			return nil, err
		}
		r, err := checkSources(dir, opts)
		if err != nil {
			return nil, err
		}
		for _, p := range faults {
			if namesUnknown.MatchString(p.Message) {
				p.Severity, p.Message = source.Warning, p.Message+"; this is no fault if another overlay, or Android's platform, has the name"
			}
			if !slices.ContainsFunc(r.Findings, func(old source.Problem) bool { return old.Pos == p.Pos }) {
				r.Findings = append(r.Findings, p)
			}
		}
		r.sort()
		return r, nil
	}
	image, err := os.MkdirTemp("", "seinit-check-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(image)
	if err := layOut(image, dir, policy); err != nil {
		return nil, err
	}
	root, err := tree.Open(image)
	if err != nil {
		return nil, err
	}
	c := newChecker(root, opts)
	c.overlay = true
	r, err := c.tree(ctx)
	if err != nil {
		return nil, err
	}
	r.Attribute(image, []string{dir})
	r.Findings = append(slices.DeleteFunc(r.Findings, func(p source.Problem) bool { return strings.HasPrefix(p.File, image+"/") }), policy.Warnings...)
	for i := range r.Findings {
		r.Findings[i].Message = strings.ReplaceAll(r.Findings[i].Message, image, "")
	}
	r.Notes = []string{"checked as an overlay, with seinit's policy; seinit build also checks it with the board, the other overlays and the system's programs"}
	r.sort()
	return r, nil
}

// problemsIn returns the faults that an error is made of.
func problemsIn(err error) (list source.Problems) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, part := range joined.Unwrap() {
			list = append(list, problemsIn(part)...)
		}
	} else if p, ok := errors.AsType[source.Problem](err); ok {
		list = append(list, p)
	}
	return list
}

// layOut writes the stock files, a policy and an overlay into the folder image.
func layOut(image, overlay string, policy *policybuild.Policy) error {
	// Nothing that is written through it can leave the folder, whatever symlinks the overlay has.
	out, err := os.OpenRoot(image)
	if err != nil {
		return err
	}
	defer out.Close()
	for name, data := range policy.Files {
		if err := errors.Join(out.MkdirAll(path.Dir(name[1:]), 0o755), out.WriteFile(name[1:], data, 0o644)); err != nil {
			return err
		}
	}
	dirs := []string{"base"}
	for _, p := range part.Select(nil) {
		if p.Overlay != "" {
			dirs = append(dirs, path.Join(p.Dir, p.Overlay))
		}
	}
	for _, dir := range dirs {
		files, _ := fs.Sub(rootfs.FS, dir) // fails only for a malformed name
		err = errors.Join(err, copyFiles(out, files))
	}
	if err == nil {
		err = copyFiles(out, os.DirFS(overlay))
	}
	if err != nil {
		return err
	}
	// The build says which kind of image it is. A permissive domain is no error in a debug one.
	return errors.Join(out.MkdirAll("system/etc/ramdisk", 0o755), out.WriteFile("system/etc/ramdisk/build.prop", []byte("ro.debuggable=1\n"), 0o644))
}

func copyFiles(out *os.Root, from fs.FS) error {
	return fs.WalkDir(from, ".", func(name string, e fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case name == denials.PolicyDir || name == "ramdisk" || litter.Is(e.Name()):
			if e.IsDir() {
				return fs.SkipDir
			}
			return nil
		case e.IsDir():
			return out.MkdirAll(name, 0o755)
		}
		_ = out.Remove(name) // an earlier layer's, if there is one
		if target, err := fs.ReadLink(from, name); err == nil {
			return out.Symlink(target, name)
		} else if !e.Type().IsRegular() {
			return nil
		}
		in, err := from.Open(name)
		if err != nil {
			return err
		}
		defer in.Close()
		// In an image the place makes a program, whatever the mode.
		f, err := out.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o755)
		if err != nil {
			return err
		}
		_, err = io.Copy(f, in)
		return errors.Join(err, f.Close())
	})
}

// Attribute moves the findings in an image's tree to the files of its overlays
// that they came from, which are the ones to edit.
func (r *Report) Attribute(image string, overlays []string) {
	origins := &origins{overlays: overlays, lines: map[string][]string{}}
	for i, f := range r.Findings {
		name, err := filepath.Rel(image, f.File)
		if err != nil || !filepath.IsLocal(name) {
			continue
		}
		if pos, ok := origins.ofPolicyLine(f.Pos); ok {
			r.Findings[i].Pos = pos
		}
		for _, overlay := range overlays {
			if info, err := os.Stat(filepath.Join(overlay, name)); err == nil && !info.IsDir() {
				r.Findings[i].Pos = source.Pos{File: filepath.Join(overlay, name), Line: f.Line}
			}
		}
	}
}

// origins finds the lines of overlays' policy sources in what was built from them.
type origins struct {
	overlays []string
	sources  map[string]source.Pos // by labelKey
	lines    map[string][]string   // of built files
}

// labelKey is equal for a line that gives a label and for what it becomes.
func labelKey(line string) string {
	line, _, _ = strings.Cut(line, "#")
	words := strings.Fields(line)
	if len(words) > 2 && strings.TrimPrefix(words[0], "(") == "genfscon" {
		return "genfscon " + words[1] + " " + strings.Trim(words[2], `"`)
	}
	return strings.Join(words, " ")
}

func (o *origins) ofPolicyLine(built source.Pos) (source.Pos, bool) {
	if filepath.Base(filepath.Dir(built.File)) != "selinux" || built.Line < 1 {
		return built, false
	}
	if o.sources == nil {
		o.sources = map[string]source.Pos{}
		for _, overlay := range o.overlays {
			dir := filepath.Join(overlay, denials.PolicyDir)
			_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, _ error) error { // the build has read them all
				if file := filepath.Join(dir, name); strings.HasSuffix(name, "_contexts") && !litter.In(name) {
					text, _ := source.ReadFile(file)
					for pos, line := range source.Lines(file, text) {
						o.sources[labelKey(line)] = pos
					}
				}
				return nil
			})
		}
	}
	if o.lines[built.File] == nil {
		data, _ := os.ReadFile(built.File)
		o.lines[built.File] = strings.Split(string(data), "\n")
	}
	if lines := o.lines[built.File]; built.Line <= len(lines) {
		pos, ok := o.sources[labelKey(lines[built.Line-1])]
		return pos, ok
	}
	return built, false
}
