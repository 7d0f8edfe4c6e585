package release

import (
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

var update = flag.Bool("update", false, "rewrite the manual's table of releases")

const top = "../../../"

// tables returns the manual's form of facts.go, and the facts' names.
func tables(t *testing.T) (text string, names []string) {
	file, err := parser.ParseFile(token.NewFileSet(), "facts.go", nil, parser.ParseComments)
	if err != nil {
		t.Fatal(err)
	}
	for _, decl := range file.Decls {
		group := decl.(*ast.GenDecl)
		text += "\n## " + group.Doc.Text() + "\n| Releases | Own image | What holds | Source |\n|---|---|---|---|\n"
		for _, spec := range group.Specs {
			fact, fields := spec.(*ast.ValueSpec), map[string]string{}
			for _, field := range fact.Values[0].(*ast.CompositeLit).Elts {
				pair := field.(*ast.KeyValueExpr)
				fields[types.ExprString(pair.Key)] = strings.Trim(strings.TrimPrefix(types.ExprString(pair.Value), "Android"), `"`)
			}
			first, _ := strconv.Atoi(fields["since"])
			before, _ := strconv.Atoi(fields["before"])
			releases := fmt.Sprintf("%d to %d", first, before-1)
			switch {
			case first+before == 0 || fact.Doc == nil || fields["source"] == "":
				t.Fatalf("%s needs releases, a comment and a source", fact.Names[0])
			case before == 0:
				releases = fmt.Sprint("From ", first)
			case first == 0:
				releases = fmt.Sprint("Up to ", before-1)
			case first == before-1:
				releases = fmt.Sprint(first)
			}
			if fields["vendor"] != "" {
				releases += ", by vendor"
			}
			own := fields["own"]
			if own == "" {
				own = map[bool]string{true: "yes", false: "no"}[before == 0]
			}
			text += fmt.Sprintf("| %s | %s | %s | %s |\n", releases, own, strings.Join(strings.Fields(fact.Doc.Text()), " "), fields["source"])
			names = append(names, fact.Names[0].Name)
		}
	}
	return text, names
}

func TestTheManualHasEveryFact(t *testing.T) {
	const page = top + "docs/android-releases.md"
	data, err := os.ReadFile(page)
	if err != nil {
		t.Fatal(err)
	}
	want, _ := tables(t)
	introduction, _, _ := strings.Cut(string(data), "\n## ")
	if *update {
		if err := os.WriteFile(page, []byte(introduction+want), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if diff := cmp.Diff(introduction+want, string(data)); diff != "" {
		t.Errorf("run this test with -update (-facts.go +manual):\n%s", diff)
	}
}

func TestHas(t *testing.T) {
	borrowed, oldVendor := Profile{api: Android6}, Profile{android: true, api: Android13, vendor: Android10}
	for i, c := range []struct {
		p    Profile
		f    Fact
		want bool
	}{
		{Profile{}, OldKeywords, true}, {Android(Android15), OldKeywords, false}, {Android(Android6), OldKeywords, true},
		{Profile{}, LinkedRCRefused, false}, {Android(Android15), LinkedRCRefused, true}, {Android(Latest + 1), LinkedRCRefused, true},
		{Android(Android10), InitMountsFlattened, false}, {Android(32), InitMountsFlattened, true}, {Android(Android13), InitMountsFlattened, false},
		{Profile{}, ExtraArguments, false}, {borrowed, ExtraArguments, true}, {borrowed, UnconfinedVendorRC, false},
		{oldVendor, OneshotsSpared, true}, {oldVendor, StrictSyntax, false}, {Android(Android8), UnconfinedVendorRC, true},
	} {
		if c.p.Has(c.f) != c.want {
			t.Errorf("case %d: %+v has %+v: want %v", i, c.p, c.f, c.want)
		}
	}
}

func TestOtherPackagesAskForFacts(t *testing.T) {
	comparison := regexp.MustCompile(`release\.(Android\d+|Latest|API)\b|\.Level\(\) *[<>=!]|\b(?i:android|api)\d+ += \d+`)
	var code strings.Builder
	err := filepath.WalkDir(top, func(name string, d fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") ||
			strings.Contains(name, "/testkit/") || strings.Contains(name, "/format/release/") {
			return err
		}
		data, err := os.ReadFile(name)
		if found := comparison.Find(data); found != nil {
			t.Errorf("%s has %q: add a fact to facts.go, and ask for that", name, found)
		}
		code.Write(data)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	_, names := tables(t)
	used := map[string]bool{}
	for _, name := range regexp.MustCompile(`release\.\w+`).FindAllString(code.String(), -1) {
		used[name] = true
	}
	for _, name := range names {
		if !used["release."+name] {
			t.Errorf("nothing asks for the fact %s", name)
		}
	}
}
