package policybuild

import (
	"context"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/pkg/source"
)

func isVersion(text string) bool { return regexp.MustCompile(`^[0-9]+(\.[0-9]+)?$`).MatchString(text) }

func versionSuffix(version string) string { return "_" + strings.ReplaceAll(version, ".", "_") }

// mapping says which of today's types each public type of a version stands for.
// One that the given statements do not map stands for itself.
func mapping(public []node, version string, given []node) []node {
	var attributes []string
	mapped := map[string]bool{}
	for _, n := range given {
		if n.at(0) == "typeattributeset" && strings.HasSuffix(n.at(1), versionSuffix(version)) && !mapped[n.at(1)] {
			attributes, mapped[n.at(1)] = append(attributes, n.at(1)), true
		}
	}
	out := slices.Clone(given)
	for _, n := range public {
		if attribute := n.at(1) + versionSuffix(version); n.at(0) == "type" && !mapped[attribute] {
			attributes = append(attributes, attribute)
			out = append(out, list(node{word: "typeattributeset"}, node{word: attribute}, words(n.at(1))))
		}
	}
	for _, attribute := range attributes {
		out = append(out, words("typeattribute", attribute), list(node{word: "expandtypeattribute"}, words(attribute), node{word: "true"}))
	}
	return out
}

// olderMappings returns the files of mapping/ for vendors that were built
// against other versions, once each has been seen to compile with the platform.
func (b *builder) olderMappings(ctx context.Context, public []node, platform []byte) (map[string][]byte, error) {
	out := map[string][]byte{}
	for _, name := range slices.Sorted(maps.Keys(b.src.mappings)) {
		f := b.src.mappings[name]
		version := strings.TrimSuffix(name, ".cil")
		if !isVersion(version) { // VERSION.compat.cil: rules that only such a vendor needs
			out[name] = []byte(f.text)
			continue
		}
		if version == b.src.version {
			return nil, fault(source.Pos{File: f.name}, "syntax", "this is the platform's own version: give the platform a newer one in a file named version")
		}
		given, err := parseCIL(f.text)
		if err != nil {
			return nil, fault(source.Pos{File: f.name}, "syntax", err.Error())
		}
		// The user's text comes first and as it is, so that secilc's line numbers are the user's.
		out[name] = append([]byte(f.text), formatCIL(mapping(public, version, given)[len(given):])...)
		if err := b.checkMapping(ctx, f, platform, out[name]); err != nil {
			return nil, err
		}
	}
	return out, nil
}

func (b *builder) checkMapping(ctx context.Context, f *file, platform, text []byte) error {
	if err := b.write("platform-alone.cil", platform); err != nil {
		return err
	}
	if err := b.write("older.cil", text); err != nil {
		return err
	}
	complaint, err := b.run(ctx, "secilc", policyfiles.CompileArgs([]string{"platform-alone.cil", "older.cil"}, "older", os.DevNull)...)
	if m := regexp.MustCompile(`(?m)^(.*) at older\.cil:(\d+)`).FindStringSubmatch(complaint); m != nil {
		return fault(source.Pos{File: f.name, Line: number(m[2])}, "syntax", m[1]+": does the platform declare each type in it?")
	} else if err != nil {
		return fmt.Errorf("%s: %w", f.name, err)
	}
	return nil
}
