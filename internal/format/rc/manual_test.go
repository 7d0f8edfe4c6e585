package rc_test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/pkg/source"
)

type row struct {
	rc.Keyword
	Kind string
}

// keywordOf counts the arguments of a usage such as "wait PATH [SECONDS]".
func keywordOf(usage string) rc.Keyword {
	words := strings.Fields(usage)
	k := rc.Keyword{Name: words[0], Max: len(words) - 1}
	depth := 0
	for _, word := range words[1:] {
		if depth += strings.Count(word, "["); depth == 0 {
			k.Min++
		}
		depth -= strings.Count(word, "]")
	}
	if strings.Contains(usage, "...") {
		k.Max = rc.Many
	}
	return k
}

func TestManual(t *testing.T) {
	data, err := os.ReadFile("../../../docs/rc.md")
	if err != nil {
		t.Fatal(err)
	}
	var documented, want []row
	for _, m := range regexp.MustCompile("(?m)^\\| `([^`]+)` \\| (.+) \\| (supported|unsupported) \\| (.+) \\|$").FindAllStringSubmatch(string(data), -1) {
		r := row{keywordOf(m[1]), m[2]}
		if m[3] == "unsupported" {
			r.Unsupported = m[4]
		}
		documented = append(documented, r)
	}
	for _, k := range rc.CommandKeywords() {
		if k.InVendorInit {
			want = append(want, row{k.Keyword, "command, vendor"})
		} else {
			want = append(want, row{k.Keyword, "command"})
		}
	}
	for _, k := range rc.Options() {
		want = append(want, row{k, "option"})
	}
	if diff := cmp.Diff(want, documented); diff != "" {
		t.Errorf("the table of keywords (-code +manual):\n%s", diff)
	}
	for _, limit := range []string{
		fmt.Sprintf("| %d |", rc.MaxWords), fmt.Sprintf("| %d;", rc.MaxImportDepth), fmt.Sprintf("| %d MiB |", source.MaxSize>>20),
		fmt.Sprintf("| %d, each with %d ", rc.MaxServices, rc.MaxDescriptors),
		fmt.Sprintf("| %d files, %d MiB |", rc.MaxFiles, rc.MaxTotalSize>>20),
	} {
		if !strings.Contains(string(data), limit) {
			t.Errorf("the manual lacks the limit %q", limit)
		}
	}
}
