package check

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// A witness proves findings from the text of the files and with SELinux's own
// tools, without this project's parsers.
type witness struct {
	*testing.T
	root   tree.Root
	policy string // compiled on first use
}

func (w *witness) text(file string) string {
	data, err := os.ReadFile(file)
	if err != nil {
		w.Fatal(err)
	}
	return string(data)
}

func (w *witness) words(file string, line int) []string {
	return strings.Fields(strings.Split(w.text(file), "\n")[line-1])
}

// grep reports whether a line of a file whose name matches a pattern matches re.
func (w *witness) grep(pattern, re string) (found bool) {
	for _, file := range w.find(pattern) {
		found = found || regexp.MustCompile("(?m)"+re).MatchString(w.text(file))
	}
	return found
}

func (w *witness) find(pattern string) (files []string) {
	err := filepath.WalkDir(w.root.Dir(), func(file string, e fs.DirEntry, err error) error {
		if ok, _ := filepath.Match(pattern, filepath.Base(file)); ok && err == nil && !e.IsDir() {
			files = append(files, file)
		}
		return err
	})
	if err != nil {
		w.Fatal(err)
	}
	return files
}

// propertyType finds the type of the longest entry that matches.
func (w *witness) propertyType(name string) (typ string) {
	longest := -1
	for _, file := range w.find("*property_contexts") {
		for line := range strings.Lines(w.text(file)) {
			f := strings.Fields(line)
			if len(f) < 2 {
				continue
			}
			entry := strings.TrimSuffix(f[0], "*")
			if len(entry) > longest && (entry == name || strings.HasPrefix(name, entry) && !slices.Contains(f, "exact")) {
				longest, typ = len(entry), strings.Split(f[1], ":")[2]
			}
		}
	}
	return typ
}

func (w *witness) maySet(domain, typ string) bool {
	if _, err := exec.LookPath("sesearch"); err != nil {
		w.Skip("needs sesearch, of the package setools")
	}
	if w.policy == "" {
		cil, err := policyfiles.SplitFiles(w.root)
		if err != nil {
			w.Fatal(err)
		}
		binary, err := treepolicy.Compile(w.Context(), w.root, cil, "")
		if w.policy = filepath.Join(w.TempDir(), "policy"); err != nil || os.WriteFile(w.policy, binary, 0o644) != nil {
			w.Fatal("no policy: ", err)
		}
	}
	out, err := exec.Command("sesearch", "-A", "-s", domain, "-t", typ, "-c", "property_service", "-p", "set", w.policy).CombinedOutput()
	if err != nil {
		w.Fatalf("sesearch: %v: %s", err, out)
	}
	return len(out) > 0
}

// proves reports whether a finding is a true fault of its file.
func (w *witness) proves(p source.Problem) bool {
	words := w.words(p.File, p.Line)
	part := func(re string) []string { return regexp.MustCompile(re).FindStringSubmatch(p.Message) }
	switch p.Rule {
	case "duplicate-service":
		m := part(`already defined at (.*):(\d+),`)
		var line int
		_, _ = fmt.Sscan(m[2], &line)
		_, body, _ := strings.Cut(w.text(p.File), "service "+words[1]+" ")
		return words[0] == "service" && m[1] != p.File && slices.Equal(w.words(m[1], line)[:2], words[:2]) && !strings.Contains(body, "override")
	case "unknown-group":
		// A name that begins with vendor_ can only come from a partition's own file.
		name := part(`group "(vendor_\w+)"`)
		return name != nil && slices.Contains(words, name[1]) && w.grep("group", ":") && !w.grep("group", "^"+name[1]+":") && !w.grep("passwd", "^"+name[1]+":")
	case "property-denied":
		m := part(`^(\w+) may not set (\S+), which is (\w+):`)
		return strings.Contains(strings.Join(words, " "), m[2]) && strings.HasPrefix(p.File, w.root.Path("/vendor")) &&
			m[1] == "vendor_init" && w.propertyType(m[2]) == m[3] && !w.maySet(m[1], m[3])
	case "undefined-service":
		name := words[len(words)-1]
		return strings.Contains(p.Message, name) && !w.grep("*.rc", `^\s*service\s+`+regexp.QuoteMeta(name)+`\s`)
	case "missing-import":
		_, err := os.Stat(filepath.Join(w.root.Dir(), part(`cannot import (\S+):`)[1]))
		return words[0] == "import" && os.IsNotExist(err)
	case "unset-property":
		name := regexp.MustCompile(`\$\{([^}]+)\}`).FindAllStringSubmatch(strings.Join(words, " "), -1)
		return slices.ContainsFunc(name, func(m []string) bool { return strings.Contains(p.Message, m[1]) && !w.grep("*.prop", "^"+m[1]+"=") })
	case "unsupported":
		// Only what needs the old verity format or file encryption, and the option that never did anything
		return strings.HasPrefix(p.Message, words[0]) &&
			regexp.MustCompile(`^(capability|verity_load_state|remount_userdata)$`).MatchString(words[0])
	}
	return false
}

// Every rc file is read, and each message about its language is true, as is
// each error anywhere.
func TestCorpus(t *testing.T) {
	// These rest on the labels of programs and sockets, not on the text.
	labelling := []string{"generic-label", "no-transition", "program-label", "never-started"}
	for name, errors := range map[string]int{"android-4.4": 0, "android-9": 0, "android-11": 15, "android-15": 0, "udoo-android-6": 0} {
		t.Run(name, func(t *testing.T) {
			w := &witness{T: t, root: corpus.Root(t, name)}
			r, err := Tree(t.Context(), w.root, Options{Strict: true})
			if err != nil {
				t.Fatal(err)
			}
			if got := r.Count(source.Error); got != errors {
				t.Errorf("%d errors, want %d", got, errors)
			}
			table, _ := ids.Load(w.root)
			for _, file := range w.find("*.rc") {
				c := newChecker(w.root, Options{})
				c.alone, c.ids = true, table
				c.checkAlone(file, kindOf(filepath.Base(file)))
				for _, p := range c.Problems {
					if p.Severity == source.Error && !slices.Contains(r.Findings, p) {
						t.Errorf("found only when the file is read alone: %v", p)
					}
				}
			}
			for _, p := range r.Findings {
				ofRC := kindOf(filepath.Base(p.File)) == initFile && !slices.Contains(labelling, p.Rule)
				if (ofRC || p.Severity == source.Error) && !w.proves(p) {
					t.Errorf("not shown to be true: %v [%s]", p, p.Rule)
				}
			}
			if w.policy != "" && !w.maySet("vendor_init", "vendor_default_prop") {
				t.Error("sesearch does not find a rule that is there")
			}
		})
	}
}

func BenchmarkShippedDevice(b *testing.B) {
	root := corpus.Root(b, "android-11")
	treepolicy.Load(b.Context(), root) // compiles the policy
	for b.Loop() {
		if _, err := Tree(b.Context(), root, Options{}); err != nil {
			b.Fatal(err)
		}
	}
}
