package rc

import (
	"flag"
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// The property tests are repeatable; -rapid.seed=0 makes them random.
func init() { _ = flag.Set("rapid.seed", "1") }

func property(name string) string {
	return map[string]string{"ro.hardware": "udoo", "keys": "114,115", "no.keys": "none", "window": "off", "dollar": "${keys}"}[name]
}

func newLoader(root tree.Root) *Loader {
	return NewLoader(Settings{Root: root, Profile: release.Detect(root).Stated(), IDs: &ids.Table{}, Property: property})
}

func parse(text string) *Loader {
	l := newLoader(tree.Device())
	l.Parse("f", text, false)
	return l
}

// brief gives each problem as "LINE RULE".
func brief(problems source.Problems) string {
	var list []string
	for _, p := range problems {
		list = append(list, fmt.Sprint(p.Line, " ", p.Rule))
	}
	return strings.Join(list, ", ")
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}
