// Package treepolicy finds, on the host, the policy that a tree would boot
// with, choosing and compiling it as init does.
package treepolicy

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// PlatformCIL is the device path of the file that makes a policy a split one.
const PlatformCIL = "/system/etc/selinux/plat_sepolicy.cil"

// cacheLimit holds about a hundred policies of a phone's size.
const cacheLimit = 128 << 20

// Tree is what could be read of a tree's policy.
type Tree struct {
	// Policy is the one that boots. If it is nil, Problems or Missing says why.
	Policy *binpolicy.Policy
	// Binary is the device path of Policy, or "" if it was compiled from CIL.
	Binary string
	// CIL lists the device paths of the split policy, if there is one. Compiled
	// and Sources are made from them, and are nil if that failed.
	CIL      []string
	Compiled *binpolicy.Policy
	Sources  *binpolicy.Sources
	// Problems are faults of the tree's policy files.
	Problems source.Problems
	// Missing is what the tree or the host lacks for reading the policy.
	Missing error

	root tree.Root
	// files are the host's paths of the CIL, and texts their contents.
	files, texts []string
}

// Load reads a tree's policy. Compiled policies are cached by the content of
// their sources.
func Load(ctx context.Context, root tree.Root) *Tree {
	t := &Tree{root: root}
	choice, err := policyfiles.Choose(root)
	if !root.Exists(PlatformCIL) && err != nil {
		t.Missing = errors.New("the tree has no policy")
		return t
	}
	if t.Binary = choice.Binary; t.Binary != "" {
		if t.Policy, err = Read(root.Path(t.Binary)); err != nil {
			t.Problems.Errorf(source.Pos{File: root.Path(t.Binary)}, "policy-unloadable", "%v; the boot stops here, so build the policy again", err)
		}
	}
	if !root.Exists(PlatformCIL) {
		return t
	}
	if t.CIL, err = policyfiles.SplitFiles(root); err != nil && t.Binary != "" {
		t.Problems.Warnf(source.Pos{File: root.Path(PlatformCIL)}, "policy-compile", "only the precompiled policy can boot: %v", err)
	} else if err != nil {
		t.Problems.Errorf(source.Pos{File: root.Path(PlatformCIL)}, "policy-compile", "%v", err)
	} else {
		t.compile(ctx)
	}
	if t.Binary == "" {
		t.Policy = t.Compiled
	}
	return t
}

// Read parses the binary policy in a file.
func Read(file string) (*binpolicy.Policy, error) {
	data, err := readFile(file)
	if err != nil {
		return nil, err
	}
	return binpolicy.Parse(data)
}

func readFile(file string) ([]byte, error) {
	info, err := os.Stat(file)
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, errors.New("not a regular file")
	case info.Size() > binpolicy.MaxSize:
		return nil, fmt.Errorf("larger than the limit of %d MiB", binpolicy.MaxSize>>20)
	}
	return os.ReadFile(file)
}

func (t *Tree) compile(ctx context.Context) {
	sources := &binpolicy.Sources{}
	for _, name := range t.CIL {
		// The device's secilc reads the bytes as they are, so they are not decoded.
		file := t.root.Path(name)
		text, err := readFile(file)
		if err == nil {
			err = sources.Add(file, string(text))
		}
		if err != nil {
			t.Problems.Unreadable(file, err)
			return
		}
		t.files, t.texts = append(t.files, file), append(t.texts, string(text))
	}
	t.Sources = sources
	binary, err := cached(ctx, "", t.key(), func(out string) error { return secilc(ctx, t.files, out) })
	if problem, ok := errors.AsType[source.Problem](err); ok {
		t.Problems = append(t.Problems, problem)
		return
	}
	if err == nil {
		t.Compiled, err = binpolicy.Parse(binary)
	}
	t.Missing = err
}

// key names, in the cache, the policy of the tree's CIL and more.
func (t *Tree) key(more ...string) string {
	return cache.Key(slices.Concat(policyfiles.CompileArgs(nil, "", ""), t.texts, more)...)
}

// cached returns the file that build writes. Without a usable cache it is
// merely slower.
func cached(ctx context.Context, dir, key string, build func(out string) error) ([]byte, error) {
	var buildErr error
	in := func(dir string) error {
		buildErr = build(filepath.Join(dir, "policy"))
		return buildErr
	}
	if dir, err := cache.Root(dir); err == nil {
		entry, err := cache.Cache{Dir: filepath.Join(dir, "compiled-policies"), Limit: cacheLimit}.Get(ctx, key, in)
		if buildErr != nil {
			return nil, buildErr
		}
		if err == nil {
			return os.ReadFile(filepath.Join(entry, "policy"))
		}
	}
	temp, err := os.MkdirTemp("", "seinit-policy-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(temp)
	if err := in(temp); err != nil {
		return nil, err
	}
	return os.ReadFile(filepath.Join(temp, "policy"))
}

// secilc returns a source.Problem if the files are at fault.
func secilc(ctx context.Context, files []string, out string) error {
	args := policyfiles.CompileArgs(append([]string{"--"}, files...), out, os.DevNull)
	cmd := hosttool.Command(ctx, "secilc", args...)
	output, err := cmd.CombinedOutput()
	if err == nil || ctx.Err() != nil || cmd.ProcessState == nil || !cmd.ProcessState.Exited() {
		return errors.Join(err, ctx.Err())
	}
	lines := slices.DeleteFunc(strings.Split(strings.TrimSpace(string(output)), "\n"), func(line string) bool {
		return strings.HasSuffix(line, " AST") || strings.HasPrefix(line, "Failed to compile cildb")
	})
	pos := place(string(output), files)
	return source.Problem{Pos: pos, Severity: source.Error, Rule: "policy-compile",
		Message: "the split policy does not compile: " + strings.Join(lines[:min(len(lines), 4)], "; ") + statementAt(pos)}
}

// place finds the first file and line that secilc's complaint names.
func place(complaint string, files []string) source.Pos {
	pos, first := source.Pos{File: files[len(files)-1]}, len(complaint)
	for _, file := range files {
		if at := strings.Index(complaint, file+":"); at >= 0 && at < first {
			line, _ := strconv.Atoi(regexp.MustCompile(`^\d*`).FindString(complaint[at+len(file)+1:]))
			pos, first = source.Pos{File: file, Line: line}, at
		}
	}
	return pos
}

// statementAt quotes a line, since secilc does not say which name it lacks.
func statementAt(pos source.Pos) string {
	text, _ := os.ReadFile(pos.File)
	lines := strings.Split(string(text), "\n")
	if pos.Line < 1 || pos.Line > len(lines) {
		return ""
	}
	return fmt.Sprintf("; correct %.200q, or declare what it names", strings.TrimSpace(lines[pos.Line-1]))
}
