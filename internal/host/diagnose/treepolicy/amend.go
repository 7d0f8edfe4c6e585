package treepolicy

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/pkg/source"
)

// Amendment is the file name in the places of what Amend adds.
const Amendment = "amendment.cil"

// Amend compiles a copy of the policy with more CIL. The sources are nil for a
// monolithic policy. If the copy does not compile, the error is a source.Problem.
func (t *Tree) Amend(ctx context.Context, cil string) (*binpolicy.Policy, *binpolicy.Sources, error) {
	if t.Compiled == nil && (t.CIL != nil || t.Policy == nil) {
		return nil, nil, errors.New("the tree's own policy does not compile")
	}
	dir, err := os.MkdirTemp("", "seinit-amend-")
	if err != nil {
		return nil, nil, err
	}
	defer os.RemoveAll(dir)
	files, key := t.files, []string{cil}
	if t.Compiled == nil {
		file, text, err := t.decompile(ctx, dir)
		if err != nil {
			return nil, nil, err
		}
		files, key = []string{file}, append(key, text)
	}
	added := filepath.Join(dir, Amendment)
	if err := os.WriteFile(added, []byte(cil), 0o600); err != nil {
		return nil, nil, err
	}
	binary, err := cached(ctx, "", t.key(key...), func(out string) error {
		return secilc(ctx, append(files[:len(files):len(files)], added), out)
	})
	if p, ok := errors.AsType[source.Problem](err); ok {
		if t.Compiled == nil && secilc(ctx, files, filepath.Join(dir, "policy")) != nil {
			return nil, nil, errors.New("the binary policy cannot be turned back into source")
		}
		p.File, p.Message = strings.TrimPrefix(p.File, dir+"/"), strings.ReplaceAll(p.Message, dir+"/", "")
		err = p
	}
	if err != nil {
		return nil, nil, err
	}
	policy, err := binpolicy.Parse(binary)
	if err != nil || t.Sources == nil {
		return policy, nil, err
	}
	sources, err := t.Sources.With(Amendment, cil)
	return policy, sources, err
}

// decompile writes a monolithic policy as CIL into dir.
func (t *Tree) decompile(ctx context.Context, dir string) (file, text string, err error) {
	file = filepath.Join(dir, "policy.cil")
	binary := t.root.Path(t.Binary)
	data, _ := readFile(binary) // checkpolicy reports its faults
	if standard := binpolicy.FromAndroid6(data); standard != nil {
		binary = filepath.Join(dir, "standard")
		if err := os.WriteFile(binary, standard, 0o600); err != nil {
			return "", "", err
		}
	}
	if _, err := hosttool.Run(ctx, "checkpolicy", "-M", "-b", "-C", "-o", file, "--", binary); err != nil {
		return "", "", err
	}
	data, err = os.ReadFile(file)
	return file, string(data), err
}

// Side says which of a split policy's sources can name a type.
type Side int

// The sides. A policy that is not split has only Public types.
const (
	Public Side = iota
	Private
	Vendor
)

// Sides returns the types that are not Public.
func (t *Tree) Sides() map[string]Side {
	sides := map[string]Side{}
	version, err := t.root.ReadText("/vendor/etc/selinux/plat_sepolicy_vers.txt")
	if t.Compiled == nil || err != nil {
		return sides
	}
	// The vendor knows each public type by an attribute with the version in its name.
	suffix := "_" + strings.ReplaceAll(strings.TrimSpace(version), ".", "_")
	if !t.Sources.HasAttribute("init" + suffix) {
		return sides
	}
	for i, text := range t.texts {
		side := Private
		if strings.HasPrefix(t.CIL[i], "/vendor/") || strings.HasPrefix(t.CIL[i], "/odm/") {
			side = Vendor
		}
		for line := range strings.Lines(text) {
			if name, ok := strings.CutPrefix(strings.TrimSpace(line), "(type "); ok {
				if name, _, _ = strings.Cut(name, ")"); !t.Sources.HasAttribute(name + suffix) {
					sides[name] = side
				}
			}
		}
	}
	return sides
}
