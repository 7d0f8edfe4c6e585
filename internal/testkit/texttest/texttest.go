// Package texttest makes the files with which tests feed parsers.
package texttest

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/seinit/seinit/pkg/tree"
)

// Forms returns, by name, text as different editors save it. All must mean the
// same, line for line. The text must have a comment, and no space that matters.
func Forms(text string) map[string]string {
	wide := func(order binary.AppendByteOrder) string {
		var b []byte
		for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
			b = order.AppendUint16(b, unit)
		}
		return string(b)
	}
	return map[string]string{
		"plain":            text,
		"CRLF":             strings.ReplaceAll(text, "\n", "\r\n"),
		"byte-order mark":  "\ufeff" + text,
		"UTF-16LE":         wide(binary.LittleEndian),
		"UTF-16BE":         wide(binary.BigEndian),
		"tabs":             strings.ReplaceAll(text, " ", "\t"),
		"trailing spaces":  strings.ReplaceAll(text, "\n", " \t\n"),
		"Latin-1 comment":  strings.ReplaceAll(text, "#", "# caf\xe9\xa0"),
		"Chinese comment":  strings.ReplaceAll(text, "#", "# “设备”"),
		"no final newline": strings.TrimRight(text, "\n"),
	}
}

// Write puts files, by their paths, into dir. A text that starts with "-> " makes a symlink.
func Write(t testing.TB, dir string, perm os.FileMode, files map[string]string) {
	t.Helper()
	for name, text := range files {
		name = filepath.Join(dir, name)
		err := os.MkdirAll(filepath.Dir(name), 0o755)
		if target, link := strings.CutPrefix(text, "-> "); err == nil && link {
			err = os.Symlink(target, name)
		} else if err == nil {
			err = os.WriteFile(name, []byte(text), perm)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

// Dir writes files into a fresh folder that has an awkward name.
func Dir(t testing.TB, files map[string]string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "my tree, é")
	if err := os.Mkdir(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	Write(t, dir, 0o755, files)
	return dir
}

// Tree is Dir, opened as an Android tree.
func Tree(t testing.TB, files map[string]string) tree.Root {
	t.Helper()
	root, err := tree.Open(Dir(t, files))
	if err != nil {
		t.Fatal(err)
	}
	return root
}
