// Package vet checks a policy update before it is loaded, on the device and on the host alike.
package vet

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/format/property/contexts"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
)

const (
	fileContexts     = "file_contexts"
	propertyContexts = "property_contexts"
)

// ContextKinds lists the kinds of context file that an update may bring.
func ContextKinds() []string {
	return []string{fileContexts, propertyContexts, "seapp_contexts", "mac_permissions.xml", packetcontexts.Kind}
}

// Bundle finds, before anything has changed, what would make an update fail half
// way or be the last one. For a kind of context file that the update lacks,
// inherited returns the image's, which stay in force; it may be nil.
func Bundle(b *bundle.Bundle, release bool, inherited func(kind string) ([]label.Source, error)) error {
	policy, err := binpolicy.Parse(b.Files[bundle.Policy])
	if err != nil {
		return fmt.Errorf("%s: %w", bundle.Policy, err)
	}
	if err := vetRules(policy, release); err != nil {
		return err
	}
	for _, kind := range ContextKinds() {
		sources, err := sourcesOf(b, kind)
		if sources == nil && err == nil && inherited != nil {
			sources, err = inherited(kind)
		}
		if err != nil {
			return err
		}
		switch kind {
		case fileContexts:
			err = vetFileContexts(policy, sources)
		case propertyContexts:
			err = vetPropertyContexts(policy, sources)
		case packetcontexts.Kind:
			err = vetPacketContexts(policy, sources)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

const lockedOut, stuck = "it would lock out updates", "it could not be given up"

// needs lists what every policy must allow init, and what would happen without it.
var needs = [...]struct{ target, class, perm, otherwise string }{
	// What it takes to finish this update, to undo it, and to take the next.
	{"kernel", "security", "load_policy", lockedOut},
	{"kernel", "security", "read_policy", lockedOut},
	{"selinuxfs", "file", "write", lockedOut},
	{"security_file", "file", "read", lockedOut},
	{"policy_store_file", "dir", "add_name", lockedOut},
	{"policy_store_file", "file", "rename", lockedOut},
	{"selinux_runtime_file", "dir", "rename", lockedOut},
	// What it takes to end a boot that fails under it, and to count such boots.
	{"init", "capability", "sys_boot", stuck},
	{"policy_store_file", "file", "create", stuck},
}

func vetRules(policy *binpolicy.Policy, release bool) error {
	for _, n := range needs {
		if !policy.Allows("init", n.target, n.class, n.perm) {
			return fmt.Errorf("%s: it lacks \"allow init %s:%s %s;\"", n.otherwise, n.target, n.class, n.perm)
		}
	}
	if !release {
		return nil
	}
	if domains := policy.Permissive(); len(domains) > 0 {
		return fmt.Errorf("a debug policy: %s is permissive; build it with --release", domains[0])
	}
	for _, domain := range policy.Types() {
		if policy.Allows(domain, "kernel", "security", "setenforce") {
			return fmt.Errorf("a debug policy: %s may leave enforcing mode; build it with --release", domain)
		}
	}
	return nil
}

// sourcesOf returns the files of one kind that tree.Root.ContextFiles will find once they are published.
func sourcesOf(b *bundle.Bundle, kind string) (sources []label.Source, err error) {
	var names []string
	for _, part := range []string{"plat", "system_ext", "product", "vendor", "nonplat", "odm"} {
		if name := part + "_" + kind; hasFile(b, name) {
			names = append(names, name)
		}
	}
	switch {
	case names != nil && !strings.HasPrefix(names[0], "plat_"):
		return nil, fmt.Errorf("partial: there is %s but no plat_%s", names[0], kind)
	case names != nil && hasFile(b, kind):
		return nil, fmt.Errorf("there is both %s and %s: remove the older", names[0], kind)
	case hasFile(b, kind):
		names = []string{kind}
	}
	for _, name := range names {
		text, err := source.Decode(name, b.Files[name])
		if err != nil {
			return nil, err
		}
		sources = append(sources, label.Source{Name: name, Text: text})
	}
	return sources, nil
}

func hasFile(b *bundle.Bundle, name string) bool {
	_, ok := b.Files[name]
	return ok
}

func vetFileContexts(policy *binpolicy.Policy, sources []label.Source) error {
	parsed, problems := label.Parse(sources...)
	rules := parsed.Rules()
	for _, r := range rules {
		if r.Context != label.None {
			vetContext(policy, r.Pos, r.Context, &problems)
		}
	}
	return firstError(problems, sources, len(rules))
}

func vetPropertyContexts(policy *binpolicy.Policy, sources []label.Source) error {
	var entries []contexts.Entry
	var problems source.Problems
	for _, s := range sources {
		more, faults := contexts.Parse(s.Name, s.Text)
		entries, problems = append(entries, more...), append(problems, faults...)
	}
	_, faults := contexts.Join(entries, len(sources) == 1 && sources[0].Name == propertyContexts)
	problems = append(problems, faults...)
	for _, e := range entries {
		vetContext(policy, e.Pos, e.Context, &problems)
	}
	return firstError(problems, sources, len(entries))
}

// vetPacketContexts takes a file with no lines: that is how an update ends the labelling.
func vetPacketContexts(policy *binpolicy.Policy, sources []label.Source) error {
	var rules packetcontexts.Rules
	var problems source.Problems
	for _, s := range sources {
		problems = append(problems, rules.Add(s.Name, s.Text)...)
	}
	return firstError(append(problems, rules.Check(policy)...), nil, 0)
}

func vetContext(policy *binpolicy.Policy, pos source.Pos, context string, problems *source.Problems) {
	if _, err := policy.ParseContext(context); err != nil {
		problems.Errorf(pos, "undefined-context", "%v", err)
	}
}

// firstError also refuses files with no rule, which is what a failed copy leaves.
func firstError(problems source.Problems, sources []label.Source, rules int) error {
	if i := slices.IndexFunc(problems, func(p source.Problem) bool { return p.Severity == source.Error }); i >= 0 {
		return problems[i]
	}
	if rules == 0 && len(sources) > 0 {
		return errors.New("partial: " + sources[0].Name + " is empty")
	}
	return nil
}
