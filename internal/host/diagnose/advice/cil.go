package advice

import (
	"fmt"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
)

// cil translates a statement, as checkpolicy would, into lines of CIL.
func (st statement) cil(policy *binpolicy.Policy) (lines []string, err error) {
	add := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	switch keyword := st[0]; {
	case (keyword == "type" || keyword == "typeattribute") && len(st) >= 2:
		if keyword == "type" {
			add("(type %[1]s)(roletype object_r %[1]s)", st[1])
		}
		for _, attribute := range st[2:] {
			add("(typeattributeset %s (%s))", attribute, st[1])
		}
	case (keyword == "allow" || keyword == "dontaudit") && len(st) == 5:
		for _, class := range Members(st[3]) {
			// The macros of an older release lack what its classes lack.
			known := policy.Permissions(class)
			if perms := slices.DeleteFunc(Members(st[4]), func(p string) bool { return !slices.Contains(known, p) }); len(perms) > 0 {
				add("(%s %s %s (%s (%s)))", keyword, st[1], st[2], class, strings.Join(perms, " "))
			}
		}
	case keyword == "allowxperm" && len(st) == 6:
		add("(allowx %s %s (ioctl %s (%s)))", st[1], st[2], st[3], strings.Join(Members(st[5]), " "))
	case keyword == "type_transition" && (len(st) == 5 || len(st) == 6):
		add("(typetransition %s %s %s %s %s)", st[1], st[2], st[3], strings.Join(st[5:], ""), st[4])
	case keyword == "genfscon" && len(st) == 4:
		add(`(genfscon %s "%s" (u object_r %s ((s0) (s0))))`, st[1], st[2], binpolicy.TypeOf(st[3]))
	default:
		return nil, fmt.Errorf("%q is not a rule", strings.Join(st, " "))
	}
	return lines, nil
}
