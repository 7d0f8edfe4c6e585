// Package protections holds the neverallow rules to which an owner may make
// exceptions, and finds where a compiled policy breaks them.
package protections

import (
	"cmp"
	_ "embed"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/format/binpolicy"
)

//go:embed protections.te
var text string

// A Protection keeps one kind of power from every domain that is not named as an exception.
type Protection struct {
	Exception string // the attribute that exempts a domain
	Power     string // finishes the sentence "It lets the domain ..."
	Instead   string // what to do in place of granting it

	rules []Rule
}

// Advice says what is wrong with giving the power to a domain, and the two ways out.
func (p *Protection) Advice(domain string) string {
	return fmt.Sprintf("it lets %[1]s %[2]s; %[3]s, or make an exception with \"typeattribute %[1]s %[4]s;\"", domain, p.Power, p.Instead, p.Exception)
}

// All returns the protections.
func All() []*Protection { return all() }

var all = sync.OnceValue(func() (list []*Protection) {
	for paragraph := range strings.SplitSeq(text, "\n\n") {
		comment, rules, ok := strings.Cut(paragraph, "\nneverallow ")
		if !ok {
			continue
		}
		p := &Protection{}
		p.Power, p.Instead, _ = strings.Cut(strings.TrimPrefix(comment, "# "), "; ")
		for line := range strings.SplitSeq(rules, "\nneverallow ") {
			r, _ := ParseRule(line) // the tests compile the same text with checkpolicy
			p.rules = append(p.rules, r)
		}
		exempt := p.rules[0].sources.names
		p.Exception = exempt[slices.IndexFunc(exempt, func(name string) bool { return strings.HasPrefix(name, "may_") })]
		list = append(list, p)
	}
	return list
})

// Forbidding returns the protection that granting an access would break, or nil.
func Forbidding(is Is, a Access) *Protection {
	for _, p := range all() {
		if slices.ContainsFunc(p.rules, func(r Rule) bool { return r.Covers(is, a) }) {
			return p
		}
	}
	return nil
}

// A Breach is an access that a policy grants against a protection.
type Breach struct {
	*Protection
	Access
}

func (b Breach) String() string { return fmt.Sprintf("%q: %s", b.Access, b.Advice(b.Source)) }

// Breaches lists what a policy grants against the protections, in a fixed
// order. A conditional rule counts whatever the values of its booleans.
func Breaches(policy *binpolicy.Policy) (found []Breach) {
	for _, p := range all() {
		var accesses []Access
		for _, r := range p.rules {
			accesses = append(accesses, r.granted(policy)...)
		}
		slices.SortFunc(accesses, func(a, b Access) int {
			return cmp.Or(cmp.Compare(a.Source, b.Source), cmp.Compare(a.Target, b.Target), cmp.Compare(a.Class, b.Class), cmp.Compare(a.Perm, b.Perm))
		})
		for _, a := range slices.Compact(accesses) {
			found = append(found, Breach{p, a})
		}
	}
	return found
}

// granted returns the accesses of one of the protections' rules, which name
// their classes and permissions outright, that a policy allows.
func (r Rule) granted(policy *binpolicy.Policy) (accesses []Access) {
	for _, class := range r.classes.names {
		for _, perm := range r.perms.names {
			for source, target := range policy.Granted(class, perm) {
				if a := (Access{source, target, class, perm}); r.Covers(policy.Is, a) {
					accesses = append(accesses, a)
				}
			}
		}
	}
	return accesses
}
