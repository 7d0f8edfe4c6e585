package policybuild

import (
	"context"
	_ "embed"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/pkg/source"
)

// An overlay may have taken a name before the built-in platform did. It keeps
// it: the platform's own gets yieldPrefix, and the platform's line in a context file is left out.
const yieldPrefix = "seinit_"

//go:embed first_release.txt
var firstRelease string

// wasReleased reports whether the first release had a "name", or a line for a key in a kind of context file.
func wasReleased(kind, word string) bool {
	for line := range strings.Lines(firstRelease) {
		if rest, ok := strings.CutPrefix(line, kind+" "); ok && slices.Contains(strings.Fields(rest), word) {
			return true
		}
	}
	return false
}

func (b *builder) isBuiltin(l confLine) bool {
	f := b.src.staged[l.staged]
	return f != nil && f.from.Name == Builtin().Name
}

var (
	declaration = regexp.MustCompile(`(?:^|[\s;])(?:type|attribute|bool|alias)\s+(\w+)`)
	// policyWord takes in paths and quoted names whole, so that no part of one passes for a type.
	policyWord = regexp.MustCompile(`"[^"]*"|/\S*|\w+`)
	// sharedAttribute means the same whoever declares it, and the platform's rules must reach its types.
	sharedAttribute = regexp.MustCompile(`\battribute\s+` + packetcontexts.Attribute + `\s*;`)
)

// findClashes fills b.yielded. Macros can declare names too, so it expands them first.
func (b *builder) findClashes(ctx context.Context) {
	var files []*file
	for _, kind := range confOrder() {
		files = append(files, b.src.of(kind, publicPart, privatePart, vendorPart)...)
	}
	if !slices.ContainsFunc(files, func(f *file) bool { return f.from.Name != Builtin().Name }) {
		return
	}
	c, err := b.expand(ctx, files)
	if err != nil {
		return // compiling meets the fault too, and explains it
	}
	platform := map[string]bool{}
	type use struct {
		name string
		pos  source.Pos
	}
	var theirs []use
	for l := range c.lines() {
		for _, m := range declaration.FindAllStringSubmatch(l.code(), -1) {
			if b.isBuiltin(l) {
				platform[m[1]] = true
			} else if m[1] != packetcontexts.Attribute || !sharedAttribute.MatchString(l.text) {
				theirs = append(theirs, use{m[1], l.pos})
			}
		}
	}
	b.yielded, b.sharesAttribute = map[string]bool{}, platform[packetcontexts.Attribute]
	for _, u := range theirs {
		if platform[u.name] && !b.yielded[u.name] && !wasReleased("name", u.name) {
			b.yielded[u.name] = true
			b.src.warnings.Warnf(u.pos, "duplicate", "the platform has %s too. The name stays yours, and the platform's is called %s%[1]s in this policy", u.name, yieldPrefix)
		}
	}
}

// rename gives the platform's lines their new names.
func (b *builder) rename(c conf) conf {
	if len(b.yielded) == 0 && !b.sharesAttribute {
		return c
	}
	lines := slices.Collect(c.lines())
	var text strings.Builder
	for line := range strings.Lines(c.text) {
		// What does not match the next line is one of m4's marks.
		if len(lines) > 0 && strings.TrimSuffix(line, "\n") == lines[0].text {
			line, lines = b.renameLine(lines[0])+"\n", lines[1:]
		}
		text.WriteString(line)
	}
	c.text = text.String()
	return c
}

func (b *builder) renameLine(l confLine) string {
	switch {
	case !b.isBuiltin(l) && b.sharesAttribute:
		return sharedAttribute.ReplaceAllString(l.text, "")
	case !b.isBuiltin(l) || l.kind == "security_classes" || l.kind == "access_vectors":
		return l.text
	}
	text, key := l.text, ""
	if isContextFile(l.kind) && l.kind != "seapp_contexts" {
		if words := source.AppendFields(nil, text); len(words) > 0 {
			key, text = words[0], strings.Replace(text, words[0], "", 1)
		}
	}
	return key + policyWord.ReplaceAllStringFunc(text, func(word string) string {
		if b.yielded[word] {
			return yieldPrefix + word
		}
		return word
	})
}

// yieldLabels turns into comments the platform's newer lines that would label what an overlay labels.
func (b *builder) yieldLabels(ctx context.Context, kind string, c conf) ([]confLine, error) {
	lines := slices.Collect(b.rename(c).lines())
	if len(lines) == 0 || !b.isBuiltin(lines[0]) || kind != "file_contexts" && kind != "property_contexts" {
		return lines, nil
	}
	newer := map[int]string{}
	for i, l := range lines {
		if words := source.AppendFields(nil, l.code()); len(words) > 0 && !wasReleased(kind, words[0]) {
			newer[i] = words[0]
		}
	}
	for _, f := range b.src.of(kind, publicPart, privatePart, vendorPart) {
		if f.from.Name == Builtin().Name {
			continue
		}
		theirs, err := b.expandContexts(ctx, f)
		if err != nil {
			return nil, err
		}
		for l := range theirs.lines() {
			for i := range lines {
				if key, ok := newer[i]; ok && labels(kind, source.AppendFields(nil, l.code()), key) {
					b.src.warnings.Warnf(l.pos, "duplicate", "the platform labels %s too, at %s. Its line is left out, so what counts on that label may be denied", key, lines[i].pos)
					lines[i].text = "# " + lines[i].text
					delete(newer, i)
				}
			}
		}
	}
	return lines, nil
}

// labels reports whether the words of a context file's line cover the key of another.
func labels(kind string, words []string, key string) bool {
	switch {
	case len(words) == 0:
		return false
	case words[0] == key:
		return true
	case kind == "property_contexts":
		return !slices.Contains(words, "exact") && strings.HasPrefix(key, words[0])
	}
	// A later pattern wins by itself, but not over a plain path.
	if regexp.QuoteMeta(key) != key || !strings.HasPrefix(words[0], key[:strings.LastIndex(key, "/")+1]) {
		return false
	}
	matches, _ := regexp.MatchString("^(?:"+words[0]+")$", key) // a faulty pattern is reported when the file is parsed
	return matches
}
