package rc

import (
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/pkg/source"
)

func TestScriptGivesBackWhatItWasGiven(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var want []Command
		for _, words := range rapid.SliceOf(rapid.SliceOfN(rapid.StringN(0, 300, -1), 1, 5)).Draw(t, "commands") {
			want = append(want, Command{source.Pos{File: "f", Line: rapid.IntRange(1, 1<<24).Draw(t, "line")}, words})
		}
		script := NewScript(want...)
		if got := slices.Collect(script.Commands("f")); !reflect.DeepEqual(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
		var keywords []string
		script.Has(func(keyword string) bool { keywords = append(keywords, keyword); return false })
		if !slices.EqualFunc(keywords, want, func(keyword string, c Command) bool { return keyword == c.Args[0] }) {
			t.Fatalf("the keywords are %q", keywords)
		}
	})
}
