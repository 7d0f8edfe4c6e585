package policybuild

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/litter"
	"github.com/seinit/seinit/pkg/source"
)

// maxFiles is ten times what Android and a vendor have together.
const maxFiles = 10_000

// part is who can see a source file.
type part int

const (
	publicPart  part = iota // both the platform and the vendor
	privatePart             // the platform
	vendorPart
)

// file is one source file, decoded.
type file struct {
	part   part
	kind   string // "*.te", or a name such as "attributes" or "file_contexts"
	name   string // what messages call it
	staged string // its name in the work folder, which m4 and CIL's line marks can carry
	text   string
	from   Source
	rel    string // its path in from
}

// sources is all that goes into one policy.
type sources struct {
	files    []*file
	staged   map[string]*file
	version  string
	mappings map[string]*file // for vendors built against older versions, by file name
	warnings source.Problems
}

// confOrder lists the kinds of file in the order that checkpolicy's grammar wants them.
func confOrder() []string {
	return []string{
		"global_macros", "neverallow_macros", "ioctl_defines", "ioctl_macros", "te_macros",
		"security_classes", "initial_sids", "access_vectors", "mls_decl", "mls", "policy_capabilities",
		"attributes", "*.te", "roles", "users", "initial_sid_contexts", "fs_use", "genfs_contexts", "port_contexts",
	}
}

func gather(vendors []Source) (*sources, error) {
	s := &sources{staged: map[string]*file{}, mappings: map[string]*file{}}
	var problems source.Problems
	all := append(Builtin(), vendors...)
	// A folder with core/ is a whole platform, and takes the place of the built-in one.
	for i, from := range vendors {
		if _, err := fs.Stat(from.FS, "core/security_classes"); err == nil {
			all = slices.Concat([]Source{from}, vendors[:i], vendors[i+1:])
		}
	}
	for i, from := range all {
		if _, err := fs.Stat(from.FS, "."); i > 0 && errors.Is(err, fs.ErrNotExist) {
			continue
		}
		err := fs.WalkDir(from.FS, ".", func(rel string, d fs.DirEntry, err error) error {
			switch {
			case err != nil:
				return err
			case rel != "." && (strings.HasPrefix(d.Name(), ".") || litter.Is(d.Name())):
				if d.IsDir() {
					return fs.SkipDir
				}
			case !d.IsDir():
				if s.add(from, i, rel, &problems); len(s.files) >= maxFiles && problems != nil {
					return fs.SkipAll
				}
			}
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("%s: %w", from.Name, err)
		}
	}
	if s.version == "" && problems == nil {
		return nil, fmt.Errorf("%s: not a platform policy: it has no version file", all[0].Name)
	}
	return s, problems.Err()
}

// add takes in one file of the nth source, the platform being number 0.
func (s *sources) add(from Source, n int, rel string, problems *source.Problems) {
	f := &file{part: vendorPart, kind: path.Base(rel), name: path.Join(from.Name, rel), from: from, rel: rel}
	switch top, _, _ := strings.Cut(rel, "/"); {
	case top == "public", top == "core" && n == 0:
		f.part = publicPart
	case top == "private":
		f.part = privatePart
	}
	isMapping := strings.HasPrefix(rel, "private/compat/") && path.Ext(rel) == ".cil"
	switch {
	case path.Ext(rel) == ".te":
		f.kind = "*.te"
	case rel == "version", isMapping, slices.Contains(confOrder(), f.kind), isContextFile(f.kind), f.kind == "keys.conf":
	default:
		if !isCompanion(f.kind) {
			s.warnings.Warnf(source.Pos{File: f.name}, "ignored", "not part of the policy: rules go in NAME.te, and labels in files such as file_contexts")
		}
		return
	}
	if len(s.files) >= maxFiles {
		problems.Errorf(source.Pos{File: f.name}, "syntax", "more than the limit of %d source files", maxFiles)
		return
	}
	var err error
	if f.text, err = readText(from, rel); err != nil {
		problems.Unreadable(f.name, err)
		return
	}
	switch {
	case rel == "version":
		s.version = ""
		for _, line := range source.Lines(f.name, f.text) {
			s.version += line
		}
		if !isVersion(s.version) {
			problems.Errorf(source.Pos{File: f.name, Line: 1}, "syntax", "%+q is not a version such as 1.0 or 202404", s.version)
		}
	case strings.HasSuffix(rel, ".ignore.cil"): // Android's list of the types that need no mapping
	case isMapping:
		s.mappings[f.kind] = f
		checkStray(f, problems)
	default:
		f.staged = s.stagedName(from, rel)
		s.files, s.staged[f.staged] = append(s.files, f), f
		checkStray(f, problems)
	}
}

func readText(from Source, rel string) (string, error) {
	name := path.Join(from.Name, rel)
	if info, err := fs.Stat(from.FS, rel); err != nil {
		return "", err
	} else if !info.Mode().IsRegular() {
		return "", errors.New("not a regular file")
	}
	r, err := from.FS.Open(rel)
	if err != nil {
		return "", err
	}
	defer r.Close()
	return source.Read(name, r)
}

// stagedName holds no host path, so that a build does not depend on where its sources are.
func (s *sources) stagedName(from Source, rel string) string {
	name := strings.Map(func(c rune) rune {
		if c < 0x7f && (c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9' || strings.ContainsRune("./_", c)) {
			return c
		}
		return '_'
	}, rel)
	if !from.builtin {
		name = "overlay/" + name
	}
	for s.staged[name] != nil {
		name += "_"
	}
	return name
}

// pos turns a place in the work folder into one that the user knows.
func (s *sources) pos(staged string, line int) source.Pos {
	if f := s.staged[staged]; f != nil {
		staged = f.name
	}
	return source.Pos{File: staged, Line: line}
}

// rule returns the rule or macro that starts at a place, as the user wrote it.
func (s *sources) rule(at source.Pos) string {
	const maxLines = 5
	var lines []string
	for _, f := range s.files {
		if f.name != at.File {
			continue
		}
		for pos, line := range source.Lines(f.name, f.text) {
			if pos.Line < at.Line {
				continue
			}
			code := confLine{text: line}.code()
			if lines = append(lines, code); len(lines) == maxLines || strings.HasSuffix(code, ";") || strings.HasSuffix(code, ")") {
				break
			}
		}
	}
	return strings.Join(lines, " ")
}

// of returns the files of one kind, part by part.
func (s *sources) of(kind string, parts ...part) (files []*file) {
	for _, p := range parts {
		for _, f := range s.files {
			if f.part == p && f.kind == kind {
				files = append(files, f)
			}
		}
	}
	return files
}

// isCompanion reports whether a file is one that sits beside policy sources without being one.
func isCompanion(name string) bool {
	return slices.Contains([]string{".md", ".txt", ".mk", ".bp", ".pem"}, path.Ext(name)) ||
		slices.Contains([]string{"README", "OWNERS", "NOTICE", "LICENSE", "bug_map"}, name)
}

// checkStray names the characters that checkpolicy would only call unrecognised.
func checkStray(f *file, problems *source.Problems) {
	if f.kind == macPermissions || f.kind == "keys.conf" {
		return
	}
	comment, check := "#", source.Stray
	if path.Ext(f.kind) == ".cil" {
		comment = ";"
	} else if strings.HasSuffix(f.kind, "_contexts") && !isContextFile(f.kind) {
		check = source.StrayInContext
	}
	for pos, line := range source.Lines(f.name, f.text) {
		code, _, _ := strings.Cut(line, comment)
		if err := check(code); err != nil {
			problems.Errorf(pos, "syntax", "%v", err)
		}
	}
}
