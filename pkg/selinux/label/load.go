package label

import (
	"errors"
	"fmt"
	"strings"

	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// maxRules is a hundred times what Android 15 and a vendor have together.
const maxRules = 200_000

// Source is the decoded text of one file_contexts, and its name for messages.
type Source struct {
	Name, Text string
}

// Load reads the file_contexts of all partitions of a tree in Android's order.
// The result is never nil: it holds every rule that has no error. A tree with
// no such file gives an error of the rule "missing".
func Load(root tree.Root) (*Contexts, source.Problems) {
	var (
		sources  []Source
		problems source.Problems
	)
	names := root.ContextFiles("file_contexts")
	for _, name := range names {
		text, err := root.ReadText(name)
		if err != nil {
			problems.Unreadable(root.Path(name), err)
			continue
		}
		sources = append(sources, Source{root.Path(name), text})
	}
	if len(names) == 0 {
		const compiled = "/file_contexts.bin"
		if root.Exists(compiled) {
			problems.Errorf(source.Pos{File: root.Path(compiled)}, "missing",
				"compiled file contexts are not supported: put their text in /file_contexts")
		} else {
			problems.Errorf(source.Pos{File: root.Dir()}, "missing",
				"no file contexts: found neither /system/etc/selinux/plat_file_contexts, another partition's, nor /file_contexts")
		}
	}
	c, more := Parse(sources...)
	return c, append(problems, more...)
}

// Parse reads rules from sources, of which the later take precedence. The
// result is never nil: it holds every rule that has no error.
func Parse(sources ...Source) (*Contexts, source.Problems) {
	count := 0
	for _, s := range sources {
		count += strings.Count(s.Text, "\n")
	}
	count = min(count, maxRules)
	var (
		c        = &Contexts{rules: make([]rule, 0, count)}
		indexer  = newIndexer(&c.index, count)
		problems source.Problems
		fields   []string
		lines    int
	)
	for file, s := range sources {
		c.files = append(c.files, s.Name)
		for pos, line := range source.Lines(s.Name, s.Text) {
			if lines++; lines > maxRules {
				problems.Errorf(pos, "syntax", "more than the limit of %d rules", maxRules)
				return c, problems
			}
			fields = source.AppendFields(fields[:0], line)
			r, doubt, err := parseRule(fields)
			if err == nil {
				if err = indexer.add(r.pattern, int32(len(c.rules))); err != nil {
					err = fmt.Errorf("pattern %.200s: %w", r.pattern, err)
				}
			}
			if err != nil {
				problems.Errorf(pos, "syntax", "%v", err)
				continue
			}
			if doubt != "" {
				problems.Warnf(pos, "syntax", "%s", doubt)
			}
			r.file, r.line = int32(file), int32(pos.Line)
			c.rules = append(c.rules, r)
		}
	}
	return c, problems
}

// parseRule reads "PATTERN [TYPE] CONTEXT". A doubt deserves a warning.
func parseRule(fields []string) (r rule, doubt string, err error) {
	for i, field := range fields {
		if field[0] == '#' {
			if fields = fields[:i]; i == 2 {
				doubt = "libselinux refuses a comment after a rule: move it to a line of its own"
			}
			break
		}
		if err := checkASCII(field); err != nil {
			return r, "", err
		}
	}
	if len(fields) < 2 {
		return r, "", fmt.Errorf("%.200s has no context: write PATTERN [TYPE] CONTEXT", fields[0])
	}
	r.pattern, r.context = fields[0], fields[1]
	if len(fields) > 2 {
		if fields[2] == ";" {
			return r, "", source.StrayInContext(fields[1] + " ;")
		}
		letter := strings.IndexByte(typeLetters, fields[1][len(fields[1])-1])
		if len(fields[1]) != 2 || fields[1][0] != '-' || letter < 1 {
			return r, "", fmt.Errorf("%.200q is not a file type: use --, -d, -c, -b, -l, -s or -p", fields[1])
		}
		r.typ, r.context = Type(letter), fields[2]
	}
	if len(fields) > 3 {
		doubt = fmt.Sprintf("%.200q after the context is ignored", fields[3])
	}
	if strings.Contains(r.pattern, "{,") {
		doubt = "{,n} is plain text here and a repeat from PCRE 10.43 on: write {0,n} or \\{"
	}
	r.measure()
	return r, doubt, checkContext(r.context)
}

func checkASCII(field string) error {
	for i := range len(field) {
		if field[i] >= 0x80 {
			if err := source.Stray(field); err != nil {
				return err
			}
			return fmt.Errorf(`%.200q is not ASCII, which libselinux refuses: in a pattern, write each such byte as \xHH`, field)
		}
	}
	return nil
}

func checkContext(context string) error {
	if strings.IndexByte(context, ';') >= 0 {
		return source.StrayInContext(context)
	}
	if strings.HasPrefix(context, "gen_context(") {
		return errors.New("gen_context is a macro: run the file through m4 first")
	}
	if context != None && strings.Count(context, ":") < 2 {
		return fmt.Errorf("%.200q is not a context such as u:object_r:TYPE:s0, nor %s", context, None)
	}
	return nil
}

// Bytes that are anything but themselves in a pattern are special. libselinux
// counts only the meta ones as making a rule a pattern.
const (
	special = 1 + iota
	meta
)

var kinds = [256]uint8{
	'$': meta, '(': meta, '*': meta, '+': meta, '.': meta, '?': meta, '[': meta, '^': meta, '{': meta, '|': meta,
	')': special, '\\': special,
}

func isMeta(b byte) bool    { return kinds[b] == meta }
func isSpecial(b byte) bool { return kinds[b] != 0 }

// skipPlain returns the index of the first special byte from i on, or the length of s.
func skipPlain(s string, i int) int {
	for i < len(s) && !isSpecial(s[i]) {
		i++
	}
	return i
}

// measure ranks a rule by its spelling, as libselinux does: it passes over
// whatever follows a backslash, so that even /dev/tty\d ranks as a literal.
func (r *rule) measure() {
	p := r.pattern
	i := skipPlain(p, 0)
	for ; i < len(p) && !isMeta(p[i]); i++ {
		if p[i] == '\\' {
			i++
		}
	}
	r.literal, r.fixed = i >= len(p), uint16(min(i, len(p)))
	if slash := strings.IndexByte(p[1:], '/'); slash >= 0 {
		for j := range slash + 1 {
			if isMeta(p[j]) {
				return
			}
		}
		r.stem = uint16(slash + 2)
	}
}
