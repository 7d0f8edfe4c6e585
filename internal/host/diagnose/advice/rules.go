package advice

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/protections"
	"github.com/seinit/seinit/rootfs"
)

// Access is one permission between two types.
type Access protections.Access

// String writes the access as a rule, without the semicolon.
func (a Access) String() string { return strings.TrimSuffix(protections.Access(a).String(), ";") }

var (
	comment    = regexp.MustCompile(`#.*`)
	definition = regexp.MustCompile("(?s)define\\(`(\\w+)', `([^`']*)'\\)")
	call       = regexp.MustCompile(`(\w+)\(([^()]*)\)`)
)

// macros are those of the platform's policy that hold no other quotation. They
// have the names and meanings of Android's.
var macros = sync.OnceValue(func() map[string]string {
	all := map[string]string{}
	for _, name := range []string{"global_macros", "te_macros"} {
		text, _ := rootfs.FS.ReadFile("sepolicy/public/" + name) // embedded
		for _, m := range definition.FindAllStringSubmatch(comment.ReplaceAllString(string(text), ""), -1) {
			all[m[1]] = m[2]
		}
	}
	return all
})

// expand replaces the calls of macros that have arguments.
func expand(text string) string {
	return call.ReplaceAllStringFunc(text, func(whole string) string {
		m := call.FindStringSubmatch(whole)
		body, ok := macros()[m[1]]
		if !ok {
			return whole
		}
		for i, arg := range strings.Split(m[2], ",") {
			body = strings.ReplaceAll(body, "$"+strconv.Itoa(i+1), strings.TrimSpace(arg))
		}
		return expand(body)
	})
}

// Members lists what a set of permissions or classes stands for, be it a name,
// a macro such as r_file_perms, or several of them in braces.
func Members(set string) (names []string) {
	for word := range strings.FieldsSeq(strings.NewReplacer("{", " ", "}", " ").Replace(set)) {
		if body := macros()[word]; strings.HasPrefix(body, "{") {
			names = append(names, Members(body)...)
		} else {
			names = append(names, word)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// A statement is a keyword and its arguments, each of which is a word or a set in braces.
type statement []string

var argument = regexp.MustCompile(`\{[^}]*\}|[^\s:,]+`)

// statements reads a line of a .te file or of genfs_contexts.
func statements(line string) (list []statement) {
	if strings.HasPrefix(line, "#") {
		return nil
	}
	if strings.HasPrefix(line, "genfscon ") {
		return []statement{strings.Fields(line)}
	}
	for text := range strings.SplitSeq(expand(line), ";") {
		if words := argument.FindAllString(text, -1); words != nil {
			list = append(list, words)
		}
	}
	return list
}

// Grants lists what the allow rules of a line grant, once its macros are expanded.
func Grants(line string) (list []Access) {
	for _, st := range statements(line) {
		if st[0] != "allow" || len(st) != 5 {
			continue
		}
		target := st[2]
		if target == "self" {
			target = st[1]
		}
		for _, class := range Members(st[3]) {
			for _, perm := range Members(st[4]) {
				list = append(list, Access{st[1], target, class, perm})
			}
		}
	}
	return list
}

// Names lists the types and attributes that a line names.
func Names(line string) (names []string) {
	for _, st := range statements(line) {
		switch {
		case st[0] == "type" || st[0] == "typeattribute":
			names = append(names, st[1:]...)
		case st[0] == "type_transition" && len(st) >= 5:
			names = append(names, st[1], st[2], st[4])
		case st[0] == "genfscon" && len(st) == 4:
			names = append(names, binpolicy.TypeOf(st[3]))
		case len(st) >= 5:
			names = append(names, st[1], st[2])
		}
	}
	return slices.DeleteFunc(names, func(name string) bool { return name == "self" })
}
