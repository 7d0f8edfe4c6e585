package policybuild

import (
	"context"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/packetcontexts"
	propcontexts "github.com/seinit/seinit/internal/format/property/contexts"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
)

// isContextFile reports whether files of that name go to the device as text.
func isContextFile(name string) bool {
	return name == macPermissions || strings.HasSuffix(name, "_contexts") && !slices.Contains(confOrder(), name)
}

// contexts joins the context files of each kind, once for the platform and once
// for the vendor, and checks that they name only types that each can rely on.
func (b *builder) contexts(ctx context.Context, policy *binpolicy.Policy, platformTypes, allTypes map[string]bool) (map[string][]byte, error) {
	// Android's vendor partition always has these, if empty.
	kinds := []string{"file_contexts", "property_contexts", "seapp_contexts", macPermissions}
	for _, f := range b.src.files {
		if isContextFile(f.kind) && !slices.Contains(kinds, f.kind) {
			kinds = append(kinds, f.kind)
		}
	}
	out := map[string][]byte{}
	var problems source.Problems
	all := map[string][]confLine{}
	for _, side := range []struct {
		prefix string
		parts  []part
		types  map[string]bool
	}{
		{"plat_", []part{publicPart, privatePart}, platformTypes},
		{"vendor_", []part{vendorPart}, allTypes},
	} {
		for _, kind := range kinds {
			files := b.src.of(kind, side.parts...)
			if kind == macPermissions {
				out[side.prefix+kind] = joinMacPermissions(files, b.src.of("keys.conf", publicPart, privatePart, vendorPart), b.release, &problems)
				continue
			}
			joined := []byte{}
			for _, f := range files {
				c, err := b.expandContexts(ctx, f)
				if err != nil {
					return nil, err
				}
				for l := range c.lines() {
					checkContexts(l, kind, side.types, &problems)
					joined = append(append(joined, l.text...), '\n')
					all[kind] = append(all[kind], l)
				}
			}
			out[side.prefix+kind] = joined
		}
	}
	if problems == nil {
		problems = append(parseFileContexts(all["file_contexts"]), parsePropertyContexts(all["property_contexts"])...)
		problems = append(problems, parsePacketContexts(all["packet_contexts"], policy)...)
	}
	return out, problems.Err()
}

// parseFileContexts reads the lines as the device will, while their sources are still known.
func parseFileContexts(lines []confLine) source.Problems {
	_, problems := label.Parse(label.Source{Text: joinLines(lines)})
	return relocate(problems, lines)
}

func parsePropertyContexts(lines []confLine) source.Problems {
	entries, problems := propcontexts.Parse("", joinLines(lines))
	for i, e := range entries {
		entries[i].Pos = lines[e.Pos.Line-1].pos
	}
	_, duplicates := propcontexts.Join(entries, false)
	return append(relocate(problems, lines), duplicates...)
}

// parsePacketContexts holds the lines against the linked policy, since a fault
// that reached a device would keep its network down.
func parsePacketContexts(lines []confLine, policy *binpolicy.Policy) source.Problems {
	var rules packetcontexts.Rules
	problems := rules.Add("", joinLines(lines))
	return relocate(append(problems, rules.Check(policy)...), lines)
}

func relocate(problems source.Problems, lines []confLine) source.Problems {
	for i, p := range problems {
		problems[i].Pos = lines[p.Line-1].pos
	}
	return problems
}

// expandContexts runs a context file through m4 if it has an m4 quote outside
// its comments. Any other is left alone, so that m4 eats no path called "dnl".
func (b *builder) expandContexts(ctx context.Context, f *file) (conf, error) {
	plain := conf{text: "#line 1 \"" + f.staged + "\"\n" + f.text, src: b.src}
	for l := range plain.lines() {
		if !strings.Contains(l.code(), "`") {
			continue
		}
		if err := b.write("quiet", []byte("divert(-1)\n")); err != nil {
			return conf{}, err
		}
		if err := b.write("loud", []byte("divert(0)dnl\n")); err != nil {
			return conf{}, err
		}
		macros := b.src.of("te_macros", publicPart, f.part)
		return b.expand(ctx, slices.Concat([]*file{{staged: "quiet"}}, macros, []*file{{staged: "loud"}, f}))
	}
	return plain, nil
}

// checkContexts reports the types on a line that the policy lacks. The kernel
// would refuse such a label, or keep it and treat the file as unlabeled.
func checkContexts(l confLine, kind string, types map[string]bool, problems *source.Problems) {
	fields := source.AppendFields(nil, l.code())
	if len(fields) == 0 || fields[0] == "neverallow" {
		return
	}
	for i, field := range fields {
		var name string
		if key, value, _ := strings.Cut(field, "="); kind == "seapp_contexts" && (key == "domain" || key == "type") {
			name = value
		} else if parts := strings.Split(field, ":"); i > 0 && len(parts) >= 3 && kind != "seapp_contexts" {
			name = parts[2]
		} else {
			continue
		}
		if err := source.StrayInContext(field); err != nil {
			problems.Errorf(l.pos, "syntax", "%v", err)
		} else if !types[name] {
			problems.Errorf(l.pos, "undefined-context", "the policy has no type %s: declare it in a .te file", name)
		}
	}
}
