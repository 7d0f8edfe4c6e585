package policybuild

import (
	"slices"

	"github.com/seinit/seinit/pkg/source"
)

// clashes reports the names that are declared twice. The compilers miss a vendor's
// that is also a private one of the platform's: secilc makes one type of the two,
// with the rights of both.
func clashes(confs ...conf) error {
	first := map[string]statement{}
	var problems source.Problems
	for _, c := range confs {
		for st := range c.statements() {
			if len(st.words) < 2 || !slices.Contains([]string{"type", "attribute", "bool"}, st.words[0]) {
				continue
			}
			name := st.words[1]
			other, taken := first[name]
			if !taken {
				first[name] = st
			}
			if !taken || other.pos == st.pos {
				continue
			}
			if st.builtin {
				st, other = other, st
			}
			advice := "rename one of the two, or delete it"
			if other.builtin && other.part == publicPart {
				advice = "rename yours wherever it is used, or delete this declaration to use the platform's"
			} else if other.builtin {
				advice = "rename yours wherever it is used"
			}
			problems.Errorf(st.pos, "duplicate", "%s is also declared at %s: %s", name, other.pos, advice)
		}
	}
	return unique(problems).Err()
}
