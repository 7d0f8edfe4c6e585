package script

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
)

func runText(t *testing.T, text string) Result {
	t.Helper()
	file := filepath.Join(t.TempDir(), "a, é.txtar")
	if err := os.WriteFile(file, []byte(text), 0o666); err != nil {
		t.Fatal(err)
	}
	return Run(t.Context(), file, Options{Env: []string{"GIVEN=yes"}})
}

func TestMistakesNameTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"boot\ngetenforce\n":                    `:2: unknown command "getenforce"`,
		"boot\nstdout\u00a0x\n":                 ":2: no-break space",
		"boot\n\nstdout ‘x’\n":                  ":3: curly quote",
		"boot\nstdout 'x\n":                     ":2: a quote is not closed",
		"boot\n> more\n":                        `:2: ">" continues`,
		"boot\n-- /etc/passwd --\n":             ":2: the file /etc/passwd would be written outside",
		"# nothing\n":                           ":1: the script has no commands",
		"run true\n":                            ":1: there is no machine",
		"timeout\n":                             ":1: usage: timeout DURATION",
		"timeout 5\n":                           `:1: "5" is not a duration`,
		"! boot\n":                              `:1: this command cannot take "!"`,
		"boot --wait ever\n":                    "want boot, shell or none",
		"[udo] boot\n":                          "neither a condition nor a board",
		"[qemu:7.2] [!qemu:999.0] exec false\n": ":1: unexpected command failure",
		"[qemu:ten] boot\n":                     "not a version of QEMU",
		"[udoo] $ a\n> b\nexec false\n":         ":3: unexpected command failure",
		"exec echo a\ncapture X 'b(.)'\n":       ":2: no match for `b(.)`",
	} {
		if r := runText(t, text); r.Outcome != Failed || !strings.Contains(r.Reason, want) || !strings.Contains(r.Reason, "a, é.txtar:") {
			t.Errorf("%q: %s: %s; want %s", text, r.Outcome, r.Reason, want)
		}
	}
}

func TestScriptsAsEditorsSaveThem(t *testing.T) {
	const text = "# café 中文\nexec ./say $GIVEN\ncapture WORD 'is (\\w+)'\n[qemu-arm64] [!serial] [precompiled] exec test $WORD = yes\n[udoo] $ never\n> ever\n-- say --\n#!/bin/sh\necho it is $1\n"
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, variant := range map[string]string{
		"plain":            text,
		"CRLF":             strings.ReplaceAll(text, "\n", "\r\n"),
		"BOM":              "\ufeff" + text,
		"UTF-16":           string(wide),
		"Latin-1":          strings.Replace(text, "é 中文", "\xe9", 1),
		"tabs":             strings.NewReplacer("exec ", "\texec\t", "$ ", "$\t").Replace(text),
		"trailing spaces":  strings.ReplaceAll(text, "\n", "  \n"),
		"no final newline": strings.TrimSuffix(text, "\n"),
	} {
		if r := runText(t, variant); r.Outcome != Passed {
			t.Errorf("%s: %s", name, r.Transcript)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("[udoo] ! $ a 'b\n> c\nrun 'x' # y\n-- f --\n#!/bin/sh\n")
	f.Fuzz(func(t *testing.T, text string) {
		p, err := parse("f", text)
		// Errors name lines of the rewritten script, so it must keep their numbers.
		if want := strings.Count(strings.TrimSuffix(text, "\n"), "\n") + 1; err == nil && strings.Count(string(p.archive), "\n") != want {
			t.Fatalf("%q became %q", text, p.archive)
		}
	})
}

func TestScriptsAsSubtests(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"a", "b"} {
		if err := os.WriteFile(filepath.Join(dir, name+".txtar"), []byte("mkdir $SCRIPTDIR/"+name+".ran\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	t.Run("all", func(t *testing.T) { Test(t, filepath.Join(dir, "*.txtar"), Options{}) })
	if ran, _ := filepath.Glob(filepath.Join(dir, "*.ran")); len(ran) != 2 {
		t.Errorf("ran %q", ran)
	}
}
