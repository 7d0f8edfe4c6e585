package label

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"regexp/syntax"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// A peer is testdata/peer.c, built against the host's libselinux.
type peer struct {
	program    string
	departures []departure
}

func newPeer(t testing.TB) peer {
	t.Helper()
	if _, err := os.Stat("/usr/include/selinux/label.h"); err != nil {
		t.Skip("libselinux1-dev is not installed: make test installs it")
	}
	program := filepath.Join(t.TempDir(), "peer")
	if out, err := exec.Command("gcc", "-O1", "-o", program, "testdata/peer.c", "-lselinux").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	p := peer{program: program}
	p.departures = p.departs(t)
	return p
}

func (p peer) ask(t testing.TB, fields []string) []string {
	t.Helper()
	var complaints bytes.Buffer
	cmd := exec.Command(p.program)
	cmd.Stdin, cmd.Stderr = strings.NewReader(strings.Join(fields, "\x00")+"\x00"), &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("libselinux: %v\n%s", err, &complaints)
	}
	return strings.Split(strings.TrimSuffix(string(out), "\x00"), "\x00")
}

type query struct {
	path  string
	typ   Type
	links []string
}

func (q query) mode() string {
	return strconv.Itoa([...]int{
		0, syscall.S_IFREG, syscall.S_IFDIR, syscall.S_IFCHR, syscall.S_IFBLK, syscall.S_IFLNK, syscall.S_IFSOCK, syscall.S_IFIFO,
	}[q.typ])
}

func (q query) answer(c *Contexts) string {
	context, ok := c.Lookup(q.path, q.typ)
	if q.links != nil {
		context, ok = c.BestMatch(q.path, q.links, q.typ)
	}
	if !ok {
		return None
	}
	return context
}

func writeRules(t testing.TB, text string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "file_contexts")
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return file
}

// compare returns how many different answers there were.
func (p peer) compare(t *testing.T, c *Contexts, text string, queries []query) int {
	t.Helper()
	queries = slices.DeleteFunc(slices.Clone(queries), func(q query) bool { return !p.answers(c, q) })
	fields := []string{"open", writeRules(t, text)}
	for _, q := range queries {
		if q.links == nil {
			fields = append(fields, "lookup", q.mode(), q.path)
		} else {
			fields = append(append(fields, "best", q.mode(), q.path, strconv.Itoa(len(q.links))), q.links...)
		}
	}
	answers := p.ask(t, fields)
	if len(answers) != 1+len(queries) {
		t.Fatalf("%d answers to %d questions", len(answers)-1, len(queries))
	}
	wrong, seen := 0, map[string]bool{}
	for i, q := range queries {
		want := answers[i+1]
		if seen[want] = true; q.answer(c) != want {
			t.Errorf("%q %v %q: %s, but libselinux says %s; matching: %v", q.path, q.typ, q.links, q.answer(c), want, c.Matches(q.path, q.typ))
			if wrong++; wrong == 10 {
				t.FailNow()
			}
		}
	}
	return len(seen)
}

// A generator makes paths on and near some patterns. It reads them with Go's
// parser, so that it shares no mistake with the package.
type generator struct {
	*rand.Rand
	patterns []*syntax.Regexp
}

func newGenerator(rules []Rule) generator {
	g := generator{Rand: rand.New(rand.NewPCG(1, 2))}
	if len(rules) == 0 {
		rules = []Rule{{Pattern: "/(system|product)/.+"}}
	}
	lookAhead := strings.NewReplacer("(?!", "(?:|", "(?=", "(?:|")
	for _, r := range rules {
		re, err := syntax.Parse(lookAhead.Replace(r.Pattern), syntax.Perl)
		if err != nil {
			re = &syntax.Regexp{Op: syntax.OpLiteral, Rune: []rune(r.Pattern)}
		}
		g.patterns = append(g.patterns, re)
	}
	return g
}

func (g generator) anyByte() byte {
	const bytes = "///..--__abcdelmnorstxzAZ0011279:@+ \n\xc3\xa9\xff"
	return bytes[g.IntN(len(bytes))]
}

func (g generator) spell(b []byte, re *syntax.Regexp) []byte {
	lo, hi := 1, 1
	switch re.Op {
	case syntax.OpLiteral:
		return append(b, string(re.Rune)...)
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		return append(b, g.anyByte())
	case syntax.OpCharClass:
		if len(re.Rune) == 0 {
			return b
		}
		span := re.Rune[g.IntN(len(re.Rune)/2)*2:]
		return append(b, max(1, byte(span[0]+g.Int32N(min(span[1]-span[0], 128)+1))))
	case syntax.OpAlternate:
		return g.spell(b, re.Sub[g.IntN(len(re.Sub))])
	case syntax.OpStar:
		lo, hi = 0, 6
	case syntax.OpPlus:
		hi = 4
	case syntax.OpQuest:
		lo = 0
	case syntax.OpRepeat:
		lo, hi = max(re.Min-1, 0), max(re.Min, re.Max)+1
	}
	for range lo + g.IntN(hi-lo+1) {
		for _, sub := range re.Sub {
			b = g.spell(b, sub)
		}
	}
	return b
}

func (g generator) path() string {
	p := string(g.spell(nil, g.patterns[g.IntN(len(g.patterns))]))
	switch at := g.IntN(len(p) + 1); g.IntN(10) {
	case 0:
		p = p[:at]
	case 1:
		p = p[:at] + string([]byte{g.anyByte()}) + p[at:]
	case 2:
		p = p[:at] + string([]byte{g.anyByte()}) + p[min(at+1, len(p)):]
	case 3:
		p += string([]byte{g.anyByte()})
	case 4:
		p += "/sub/file.so"
	}
	if p == "" {
		return "/"
	}
	return p
}

// queries adds generated paths, each a different one, to the given ones.
func (g generator) queries(paths []string, count int) []query {
	var queries []query
	seen := map[string]bool{}
	for i := 0; len(queries) < count; i++ {
		q := query{path: g.path(), typ: Type(g.IntN(8))}
		if i < len(paths) {
			q.path = paths[i]
		} else if i%16 == 0 {
			q.links = []string{g.path(), g.path(), g.path()}[:1+g.IntN(3)]
		}
		for seen[q.path] && i%4 == 0 { // a few rules alone have few paths
			q.path += string([]byte{g.anyByte()})
		}
		if !seen[q.path] || q.links != nil {
			seen[q.path], queries = true, append(queries, q)
		}
	}
	return queries
}

// corpusPaths returns the corpus's files of contexts, and each device path that it mentions.
func corpusPaths(t testing.TB) (contexts, mentioned []string) {
	t.Helper()
	absolute, seen := regexp.MustCompile(`(?m)(?:^|\s)(/[^\s$]+)`), map[string]bool{}
	err := filepath.WalkDir(corpus.Path(t), func(name string, d fs.DirEntry, err error) error {
		if strings.HasSuffix(name, "file_contexts") {
			contexts = append(contexts, name)
		} else if strings.HasSuffix(name, ".rc") || strings.Contains(name, "fstab") && !d.IsDir() || strings.HasSuffix(name, "dev.txt") {
			text, _ := source.ReadFile(name)
			for _, m := range absolute.FindAllStringSubmatch(text, -1) {
				if !seen[m[1]] {
					seen[m[1]], mentioned = true, append(mentioned, m[1])
				}
			}
		}
		return err
	})
	if err != nil || len(contexts) == 0 || len(mentioned) < 1000 {
		t.Fatalf("the corpus gives %d files and %d paths: %v", len(contexts), len(mentioned), err)
	}
	return contexts, mentioned
}

// joined is a tree's partitions in the order in which Android reads them.
func joined(t testing.TB, root tree.Root) (text string) {
	t.Helper()
	for _, name := range []string{"/system/etc/selinux/plat", "/system_ext/etc/selinux/system_ext", "/product/etc/selinux/product", "/vendor/etc/selinux/vendor"} {
		part, err := root.ReadText(name + "_file_contexts")
		if err != nil {
			t.Fatal(err)
		}
		text += part
	}
	return text
}

func TestCorpusAgreesWithLibselinux(t *testing.T) {
	const count = 100_000
	files, mentioned := corpusPaths(t)
	peer := newPeer(t)
	check := func(t *testing.T, c *Contexts, problems source.Problems, text string) {
		if problems != nil {
			t.Fatal(problems)
		}
		contexts := map[string]bool{}
		for _, r := range c.Rules() {
			contexts[r.Context] = true
		}
		answers := peer.compare(t, c, text, newGenerator(c.Rules()).queries(mentioned, count))
		t.Logf("%d paths got %d different answers from %d rules", count, answers, len(c.rules))
		if answers < len(contexts)*9/10 {
			t.Errorf("the paths reach only %d of %d contexts", answers, len(contexts))
		}
	}
	for _, file := range files {
		t.Run(strings.TrimPrefix(file, corpus.Path(t)+"/"), func(t *testing.T) {
			text, err := source.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			c, problems := Parse(Source{file, text})
			check(t, c, problems, text)
		})
	}
	t.Run("all partitions", func(t *testing.T) {
		root := corpus.Root(t, "android-11")
		c, problems := Load(root)
		check(t, c, problems, joined(t, root))
	})
}

func randomPattern(r *rand.Rand, depth int) string {
	pick := func(s ...string) string { return s[r.IntN(len(s))] }
	var b strings.Builder
	for range 1 + r.IntN(4) {
		switch n := r.IntN(14); {
		case n == 0 && depth < 2:
			b.WriteString(pick("(?=", "(?!") + pick("a", "b/", "[0-9]", ".*b", "a$") + ")")
			continue
		case n == 1:
			b.WriteString(pick("$", "|", "(/.*)?", "(a|b/a)", "(0)?", "(a|b/)*", "(a?0)+", ".*", "/", "/"))
			continue
		case n < 4 && depth < 2:
			b.WriteString(pick("(", "(?:") + randomPattern(r, depth+1) + pick("", "|", "|"+randomPattern(r, depth+1)) + ")")
			b.WriteString(pick("", "", "?", "{1,2}")) // with loops in loops PCRE would give up
			continue
		default:
			b.WriteString(pick("a", "b", "a", "/", "/", "0", ".", `\.`, `\-`, `\_`, `\d`, `\w`, `\S`, `\xc3`, "[ab]", "[^/]", "[]a]",
				`[\w-]`, "[a-c-e]", "[[:digit:]a]", "[[:^alpha:]]", "{", "}", "]"))
		}
		b.WriteString(pick("", "", "", "", "", "", "*", "+", "?", "*?", "{2}", "{1,}", "{0,2}"))
	}
	return b.String()
}

func TestRandomPatternsAgreeWithLibselinux(t *testing.T) {
	peer, r, accepted := newPeer(t), rand.New(rand.NewPCG(3, 4)), 0
	for range 100 {
		var text string
		for i := range 12 {
			line := fmt.Sprintf("/%s %s u:object_r:t%d:s0\n", randomPattern(r, 0), []string{"", "", "", "--", "-d"}[r.IntN(5)], i)
			if _, problems := Parse(Source{"", line}); problems == nil {
				if accepted++; peer.judges(line) {
					text += line
				}
			}
		}
		c, _ := Parse(Source{"", text})
		g := newGenerator(c.Rules())
		queries := g.queries(nil, 300)
		peer.compare(t, c, text, queries)
		for _, q := range queries {
			checkBelow(t, c, q.path)
		}
	}
	if accepted < 1100 {
		t.Errorf("only %d of 1200 patterns were accepted", accepted)
	}
}
