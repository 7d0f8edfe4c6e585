package fstree

import (
	"cmp"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/pkg/source"
)

// File returns the regular file that name leads to, or nil.
func (t Tree) File(name string) *Node {
	if n := t.Lookup(name); n != nil && n.Type() == syscall.S_IFREG {
		return n
	}
	return nil
}

// Origin returns the name by which the user knows a file.
func (t Tree) Origin(name string) string {
	if n := t[name]; n != nil && n.Origin != "" {
		return n.Origin
	}
	return name
}

// Text returns the decoded text of the file that name leads to, or "" if there is none.
func (t Tree) Text(name string) (string, error) {
	n := t.File(name)
	if n == nil {
		return "", nil
	}
	data, err := n.Bytes()
	if err != nil {
		return "", err
	}
	return source.Decode(cmp.Or(n.Origin, name), data)
}

// Select returns the sorted paths of the regular files that match accepts.
func (t Tree) Select(match func(name string) bool) (names []string) {
	for name, n := range t {
		if n.Type() == syscall.S_IFREG && match(name) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// Properties returns the lines of the .prop files, placed by their origins. It leaves faults for seinit check to report.
func (t Tree) Properties() (all []propfile.Line) {
	for _, name := range t.Select(func(name string) bool { return path.Ext(name) == ".prop" }) {
		text, _ := t.Text(name)
		lines, _ := propfile.Parse(t.Origin(name), text)
		all = append(all, lines...)
	}
	return all
}

// A Statement is a line of an rc file.
type Statement struct {
	source.Pos
	Words []string
}

// Statements is the same for the rc files. Init reads every file in its folders, whatever the name.
func (t Tree) Statements() (all []Statement) {
	for _, name := range t.Select(func(name string) bool {
		return path.Ext(name) == ".rc" || strings.HasSuffix(path.Dir(name), "/etc/init")
	}) {
		text, _ := t.Text(name)
		for st := range rc.Statements(text) {
			all = append(all, Statement{source.Pos{File: t.Origin(name), Line: st.Line}, st.Words})
		}
	}
	return all
}
