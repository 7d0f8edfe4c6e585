package source_test

import (
	"flag"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/source"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func statements(t rapid.TB, data string) (out string) {
	text, err := source.Decode("f", []byte(data))
	if err != nil {
		t.Fatal(err)
	}
	for pos, line := range source.Lines("f", text) {
		out += pos.String() + " " + strings.Join(source.AppendFields(nil, line), "|") + "\n"
	}
	return out
}

func TestEveryFormOfATextReadsTheSame(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		lines := rapid.SliceOfN(rapid.StringMatching(`([a-z/=]{1,6}( [a-z0-9:]{1,6}){0,3})?`), 0, 6).Draw(t, "lines")
		text := "# comment\n" + strings.Join(lines, "\n") + "\nlast word\n"
		want := statements(t, text)
		if !strings.HasSuffix(want, " last|word\n") {
			t.Fatalf("read %q", want)
		}
		for name, form := range texttest.Forms(text) {
			if got := statements(t, form); got != want {
				t.Fatalf("%s: read %q, want %q", name, got, want)
			}
		}
	})
}

func TestWhatIsNotTextIsRefused(t *testing.T) {
	dir := texttest.Dir(t, map[string]string{"binary": "one\ntwo\x00\n", "cut": "\xff\xfea\x00b", "bare": "a\x00b\x00", "huge": strings.Repeat("#", source.MaxSize+1)})
	if err := syscall.Mkfifo(filepath.Join(dir, "fifo"), 0o600); err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{
		"binary": "binary:2: NUL byte", "cut": "cut short", "bare": "UTF-16 without a byte-order mark", "huge": "limit of 16 MiB", "fifo": "not a regular file", "absent": "no such file",
	} {
		if _, err := source.ReadFile(filepath.Join(dir, name)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", name, err, want)
		}
	}
}

func TestStrayCharactersAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"a\u00a0b": "no-break space (U+00A0)", "a\xa0b": "no-break space", "“a”": "curly quote “", "\x93a": "curly quote “",
		"a\u200b": "invisible character (U+200B)", "u:r:a:s0;": "stray ';'",
	} {
		if err := source.StrayInContext(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
	if err := source.Stray("héllo 你好; à"); err != nil {
		t.Error(err)
	}
}
