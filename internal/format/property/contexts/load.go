package contexts

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/property/trie"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// DefaultContext is the context of names that match nothing, unless "*" gives another.
const DefaultContext = "u:object_r:default_prop:s0"

// A Set is the entries of all partitions together.
type Set struct {
	// Files are the device paths that were read.
	Files []string
	// Entries are in the order of the files and their lines.
	Entries []Entry
	Rules
}

// Rules are what the entries of a Set come to.
type Rules struct {
	// Index answers lookups.
	Index *trie.Index
	// Default is the context of names that match no entry.
	Default string
	// PerAction says that entries such as "ctl.start$name" exist, as they do
	// from Android 9 on. Without them, only "ctl.name" guards a service.
	PerAction bool
}

// Load reads the property_contexts files of a tree. The Set is usable whatever
// the problems; if the tree has no such file, its Files are empty.
func Load(root tree.Root) (*Set, source.Problems) {
	var entries []Entry
	var problems source.Problems
	files := root.ContextFiles("property_contexts")
	for _, file := range files {
		text, err := root.ReadText(file)
		if err != nil {
			problems.Unreadable(root.Path(file), err)
			continue
		}
		more, faults := Parse(root.Path(file), text)
		if len(faults) > 0 && release.Detect(root).Stated().Has(release.LooseContexts) {
			more, faults = parse(root.Path(file), text, true)
		}
		if problems = append(problems, faults...); entries == nil {
			entries = more
		} else {
			entries = append(entries, more...)
		}
	}
	set, faults := Join(entries, len(files) == 1 && path.Base(files[0]) == "property_contexts")
	set.Files = files
	return set, append(problems, faults...)
}

// Join makes one Set of the entries of several files. Of two entries for the
// same name the first is kept. unsplit says that they come from the single file
// of Android 7 and earlier, whose habits differ.
func Join(entries []Entry, unsplit bool) (*Set, source.Problems) {
	set := &Set{Entries: entries}
	// Sorting places, not entries, keeps the order of the files and moves little memory.
	order := make([]int32, len(entries))
	for i := range order {
		order[i] = int32(i)
	}
	slices.SortFunc(order, func(i, j int32) int {
		if c := strings.Compare(entries[i].Name, entries[j].Name); c != 0 {
			return c
		}
		return int(i - j)
	})

	var problems source.Problems
	fallback := trie.Rule{Context: DefaultContext, Type: "string"}
	rules := make([]*trie.Rule, 0, len(entries))
	var lastPrefix, lastExact *Entry
	for _, i := range order {
		e, last := &entries[i], &lastPrefix
		if e.Exact {
			last = &lastExact
		}
		if first := *last; first != nil && first.Name == e.Name {
			duplicate(&problems, first, e, unsplit)
			continue
		}
		if *last = e; e.Name == "*" {
			fallback.Context = e.Context
			if e.Type != "" {
				fallback.Type = e.Type
			}
			continue
		}
		set.PerAction = set.PerAction || strings.HasPrefix(e.Name, "ctl.") && strings.Contains(e.Name, "$")
		rules = append(rules, &e.Rule)
	}
	if unsplit {
		rules = mirrorReadOnly(rules)
	}
	set.Index, set.Default = trie.Build(rules, fallback), strings.Clone(fallback.Context)
	return set, problems
}

func duplicate(problems *source.Problems, first, second *Entry, unsplit bool) {
	report := problems.Errorf
	// Android 7 and earlier let a line be repeated; later releases do not boot.
	if unsplit && first.Rule == second.Rule {
		report = problems.Warnf
	}
	kind := "prefix"
	if second.Exact {
		kind = "exact name"
	}
	report(second.Pos, "duplicate", "the %s %s already has an entry at %s, which is the one used", kind, second.Name, first.Pos)
}

// mirrorReadOnly gives "ro.NAME" the context of "NAME". Up to Android 6, init
// dropped "ro." before the lookup, so a file of that age has no ro.* entry.
func mirrorReadOnly(rules []*trie.Rule) []*trie.Rule {
	at, _ := slices.BinarySearchFunc(rules, "ro.", func(r *trie.Rule, name string) int { return strings.Compare(r.Name, name) })
	if at < len(rules) && strings.HasPrefix(rules[at].Name, "ro.") {
		return rules
	}
	mirrors := make([]*trie.Rule, len(rules))
	for i, r := range rules {
		// Exact entries came with Android 9, so this file is not of that age after all.
		if r.Exact {
			return rules
		}
		mirrors[i] = &trie.Rule{Name: "ro." + r.Name, Context: r.Context, Type: r.Type}
	}
	return slices.Insert(rules, at, mirrors...)
}
