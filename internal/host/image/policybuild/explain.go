package policybuild

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/host/protections"
	"github.com/seinit/seinit/pkg/source"
)

// The compilers speak of the files in the work folder. What follows turns their
// complaints into places in the sources. One that is not understood is passed on.

func (b *builder) explainM4(complaint string, err error) error {
	m := regexp.MustCompile(`(?m)^\S*m4:([^:\s]+):(\d+): (?:ERROR: |[Ww]arning: )?(.*)$`).FindStringSubmatch(complaint)
	if m == nil {
		return err
	}
	message := m[3]
	switch {
	case strings.Contains(message, "end of file in argument list"):
		message = "the ( of this macro is never closed"
	case strings.Contains(message, "end of file in string"):
		message = "the quote ` is never closed: m4's quotes are `like this'"
	case strings.Contains(message, "recursion limit"):
		message = fmt.Sprintf("macros are nested deeper than the limit of %d", maxMacroDepth)
	}
	return fault(b.src.pos(m[1], number(m[2])), "syntax", message)
}

func fault(pos source.Pos, rule, message string) error {
	return source.Problem{Pos: pos, Severity: source.Error, Rule: rule, Message: message}
}

func number(digits string) int {
	n, _ := strconv.Atoi(digits) // 0, for no line, if it is too long
	return n
}

func (b *builder) explainCheckpolicy(lines []confLine, complaint string, err error) error {
	m := regexp.MustCompile(`ERROR '(.*)' at token '(.*)' on line (\d+):`).FindStringSubmatch(complaint)
	if m == nil || len(lines) == 0 {
		return err
	}
	message, token, at := m[1], m[2], min(max(number(m[3]), 1), len(lines))-1
	line := lines[at]
	if message != "syntax error" {
		return fault(line.pos, "syntax", message+b.hint(message, line))
	}
	// The parser misses a ";" only at the next statement, which may be in the next file.
	previous := at - 1
	for previous >= 0 && lines[previous].code() == "" {
		previous--
	}
	if previous >= 0 && strings.HasPrefix(line.code(), token) && startsStatement(token) {
		if before := lines[previous]; before.in.kind == "*.te" && !strings.HasSuffix(before.code(), ";") {
			if strings.Count(before.code(), "{") > strings.Count(before.code(), "}") {
				return fault(before.pos, "syntax", fmt.Sprintf("%q lacks its closing }", before.code()))
			}
			return fault(before.pos, "syntax", fmt.Sprintf("%q lacks its closing ;", before.code()))
		}
	}
	message = fmt.Sprintf("syntax error at %q in %q", token, line.code())
	if home := homeOf(token); home != "" && home != line.in.kind {
		message += ": " + token + " belongs in a file named " + home
	} else if strings.Contains(line.code(), token+"(") {
		message += ": there is no macro " + token
	}
	return fault(line.pos, "syntax", message)
}

func startsStatement(word string) bool {
	return slices.Contains(strings.Fields(`allow allowxperm auditallow dontaudit neverallow neverallowxperm
		type typeattribute typealias attribute expandattribute type_transition permissive bool if role`), word)
}

func homeOf(keyword string) string {
	switch keyword {
	case "portcon", "netifcon", "nodecon":
		return "port_contexts"
	case "genfscon":
		return "genfs_contexts"
	case "fs_use_xattr", "fs_use_task", "fs_use_trans":
		return "fs_use"
	}
	return ""
}

// hint says where else a name that is unknown is declared.
func (b *builder) hint(message string, line confLine) string {
	name, unknown := strings.CutPrefix(message, "unknown type ")
	if !unknown {
		return ""
	}
	declaration := regexp.MustCompile(`^(type\s+|attribute\s+|(system|vendor)_\w+_prop\()` + regexp.QuoteMeta(name) + `\b`)
	for _, f := range b.src.files {
		for pos, text := range source.Lines(f.name, f.text) {
			switch {
			case pos == line.pos || !declaration.MatchString(text):
			case f.part == privatePart:
				return fmt.Sprintf(": it is private to the platform (%s); only what is in public/ can be named here", pos)
			case f.part == vendorPart:
				return fmt.Sprintf(": it is the vendor's (%s), which the platform cannot name", pos)
			}
		}
	}
	return ": declare it in a .te file"
}

// A linked file is one that secilc was given, and the unit that it was made from, if any.
type linked struct {
	name string
	text []byte
	from *unit
	own  []part // the parts whose statements it holds
}

func (b *builder) explainSecilc(complaint string, err error, files []linked) error {
	var problems source.Problems
	var assertion source.Pos
	broken := regexp.MustCompile(`^neverallowx? check failed at \S+ from (\S+):(\d+)`)
	place := regexp.MustCompile(`at (\S+\.cil):(\d+)`)
	lines := strings.Split(strings.TrimSpace(complaint), "\n")
	for i, line := range lines {
		if m := broken.FindStringSubmatch(line); m != nil {
			assertion = b.src.pos(m[1], number(m[2]))
			continue
		}
		m := place.FindStringSubmatch(line)
		if m == nil {
			continue
		}
		if assertion.File == "" {
			if pos, found := b.locate(files, m[1], lineOf(files, m[1], number(m[2]))); found {
				problems.Errorf(pos, "syntax", "%q: %s", b.src.rule(pos), b.unversion(lines[0]))
			}
			continue
		}
		// The rule that breaks the assertion is on the next line.
		if !strings.HasPrefix(strings.TrimSpace(line), "allow") || i+1 == len(lines) {
			continue
		}
		if pos, found := b.locate(files, m[1], lines[i+1]); found {
			problems.Errorf(pos, "neverallow", "%q breaks the neverallow at %s: %s", b.src.rule(pos), assertion, b.src.rule(assertion))
		} else {
			problems.Errorf(assertion, "neverallow", "this neverallow is broken by %s", b.unversion(strings.TrimSpace(lines[i+1])))
		}
	}
	if problems == nil {
		return err
	}
	return unique(problems).Err()
}

func (b *builder) unversion(text string) string {
	return regexp.MustCompile(versionSuffix(b.src.version)+`\b`).ReplaceAllString(text, "")
}

func lineOf(files []linked, name string, n int) string {
	for _, f := range files {
		if lines := strings.Split(string(f.text), "\n"); f.name == name && n >= 1 && n <= len(lines) {
			return lines[n-1]
		}
	}
	return ""
}

// locate finds the statement that a line of CIL was made from. checkpolicy
// leaves no mark on a rule, so this goes by the names in it.
func (b *builder) locate(files []linked, name, cil string) (source.Pos, bool) {
	i := slices.IndexFunc(files, func(f linked) bool { return f.name == name && f.from != nil })
	nodes, err := parseCIL(b.unversion(cil))
	if i < 0 || err != nil || len(nodes) != 1 {
		return source.Pos{}, false
	}
	var found []statement
	for st := range files[i].from.conf.statements() {
		if slices.Contains(files[i].own, st.part) && st.yields(nodes[0]) {
			found = append(found, st)
		}
	}
	if len(found) == 0 || slices.ContainsFunc(found, func(st statement) bool { return st.pos != found[0].pos }) && hasGenerated(nodes[0]) {
		return source.Pos{}, false // better no place than a wrong one
	}
	return found[0].pos, true
}

func hasGenerated(n node) bool { return isGenerated(n.at(1)) || isGenerated(n.at(2)) }

// yields reports whether compiling st can give the CIL statement n.
func (st statement) yields(n node) bool {
	sets := protections.ParseSets(st.arguments())
	if len(sets) < 4 || len(n.list) < 4 || !names(sets[0], n.at(1)) || !names(sets[1], n.at(2)) {
		return false
	}
	switch what := n.list[3]; st.words[0] + " " + n.at(0) {
	case "type_transition typetransition":
		return sets[2].Lists(n.at(3)) && sets[3].Lists(n.at(len(n.list)-1))
	case "allowxperm allowx":
		return sets[2].Lists(what.at(1))
	case "allow allow":
		if len(what.list) != 2 || !sets[2].Lists(what.at(0)) {
			return false
		}
		return sets[3].Open() || !slices.ContainsFunc(what.list[1].list, func(p node) bool { return !sets[3].Lists(p.word) })
	}
	return false
}

// names reports whether a set of types in the sources can have become name in CIL.
func names(set protections.Set, name string) bool {
	if isGenerated(name) {
		return set.Open()
	}
	return set.Lists(name)
}

// unique drops repeats, which come from the public part being compiled more than once.
func unique(problems source.Problems) (out source.Problems) {
	seen := map[source.Problem]bool{}
	for _, p := range problems {
		if !seen[p] {
			seen[p] = true
			out = append(out, p)
		}
	}
	return out
}
