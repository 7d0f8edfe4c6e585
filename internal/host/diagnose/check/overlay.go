package check

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/format/litter"
	"github.com/seinit/seinit/internal/host/diagnose/denials"
	"github.com/seinit/seinit/internal/host/image/fstree"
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
	work, err := os.MkdirTemp("", "seinit-check-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(work)
	image := filepath.Join(work, "root")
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

// layOut writes the stock files, a policy and an overlay into the new folder image.
func layOut(image, overlay string, policy *policybuild.Policy) (err error) {
	files := fstree.New()
	for name, data := range policy.Files {
		err = cmp.Or(err, files.Put(name, fstree.File(0o644, data)))
	}
	add := func(from fs.FS, hostDir string) {
		layer, readErr := fstree.ReadAll(from, hostDir, func(name string) bool {
			return name == denials.PolicyDir || name == "ramdisk" || litter.Is(path.Base(name))
		})
		if err = cmp.Or(err, readErr); err != nil {
			return
		}
		for _, name := range layer.Paths() {
			layer[name].Mode |= 0o111 // in an image the place makes a program, whatever the mode
			err = cmp.Or(err, files.Put(name, layer[name]))
		}
	}
	for _, p := range append([]part.Part{{Overlay: "base"}}, part.Select(nil)...) {
		if p.Overlay != "" {
			stock, _ := fs.Sub(rootfs.FS, path.Join(p.Dir, p.Overlay)) // fails only for a malformed name
			add(stock, "")
		}
	}
	add(os.DirFS(overlay), overlay)
	// The build says which kind of image it is. A permissive domain is no error in a debug one.
	if err = cmp.Or(err, files.Put("/system/etc/ramdisk/build.prop", fstree.File(0o644, []byte("ro.debuggable=1\n")))); err != nil {
		return err
	}
	return files.Export(image)
}

// Attribute moves the findings in an image's tree to the files of its overlays
// that they came from, which are the ones to edit.
func (r *Report) Attribute(image string, overlays []string) {
	sources := sync.OnceValue(func() map[string]source.Pos { return labelSources(overlays) })
	built := map[string][]string{} // the lines of the image's policy files
	for i, f := range r.Findings {
		name, err := filepath.Rel(image, f.File)
		if err != nil || !filepath.IsLocal(name) {
			continue
		}
		if f.Line > 0 && filepath.Base(filepath.Dir(f.File)) == "selinux" && built[f.File] == nil {
			data, _ := os.ReadFile(f.File)
			built[f.File] = strings.Split(string(data), "\n")
		}
		if lines := built[f.File]; f.Line > 0 && f.Line <= len(lines) {
			if pos, ok := sources()[labelKey(lines[f.Line-1])]; ok {
				r.Findings[i].Pos = pos
			}
		}
		for _, overlay := range overlays {
			if info, err := os.Stat(filepath.Join(overlay, name)); err == nil && !info.IsDir() {
				r.Findings[i].Pos = source.Pos{File: filepath.Join(overlay, name), Line: f.Line}
			}
		}
	}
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

// labelSources returns the place of each line in the overlays' context files, by labelKey.
func labelSources(overlays []string) map[string]source.Pos {
	places := map[string]source.Pos{}
	for _, overlay := range overlays {
		dir := filepath.Join(overlay, denials.PolicyDir)
		_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, _ error) error { // the build has read them all
			if file := filepath.Join(dir, name); strings.HasSuffix(name, "_contexts") && !litter.In(name) {
				text, _ := source.ReadFile(file)
				for pos, line := range source.Lines(file, text) {
					places[labelKey(line)] = pos
				}
			}
			return nil
		})
	}
	return places
}
