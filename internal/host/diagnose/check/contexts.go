package check

import (
	"errors"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/format/property/contexts"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/pkg/selinux/app"
	"github.com/seinit/seinit/pkg/selinux/app/macperm"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
)

// loadContexts reads what gives names their numbers and labels.
func (c *checker) loadContexts() {
	var problems source.Problems
	c.ids, problems = ids.Load(c.root)
	c.add(problems)

	if c.root.ContextFiles("file_contexts") == nil {
		c.note("not checked: the labels of programs, sockets and devices, as the tree has no file_contexts in text form")
	} else {
		c.files, problems = label.Load(c.root)
		c.add(problems)
	}
	if c.root.ContextFiles("property_contexts") == nil {
		c.note("not checked: the types of properties and the right to set them, as the tree has no property_contexts")
	} else {
		c.properties, problems = contexts.Load(c.root)
		c.add(problems)
	}
}

func (c *checker) checkContexts() {
	if c.files != nil {
		for _, r := range c.files.Rules() {
			if r.Context != label.None {
				c.defined(r.Pos, r.Context)
			}
		}
	}
	if c.properties != nil {
		c.checkPropertyEntries(c.properties.Entries)
	}
	for _, kind := range []string{"service_contexts", "hwservice_contexts", "keystore2_key_contexts"} {
		for _, name := range c.root.ContextFiles(kind) {
			c.checkServiceContexts(c.root.Path(name))
		}
	}
	if name := "/vendor/etc/selinux/vndservice_contexts"; c.root.Exists(name) {
		c.checkServiceContexts(c.root.Path(name))
	}
	c.checkApps()
	rules, problems := packetcontexts.Load(c.root)
	c.add(append(problems, rules.Check(c.policy)...))
	_, problems = netconf.Load(c.root)
	c.add(problems)
}

func (c *checker) checkApps() {
	_, problems := macperm.Load(c.root)
	c.add(problems)
	files := c.root.ContextFiles("seapp_contexts")
	if files == nil {
		return
	}
	_, problems = app.Load(c.root)
	c.add(problems)
	for _, name := range files {
		text, _ := c.root.ReadText(name) // Load has reported a failure
		for pos, line := range source.Lines(c.root.Path(name), text) {
			line, _, _ = strings.Cut(line, "#")
			if c.policy == nil || strings.HasPrefix(line, "neverallow") || slices.ContainsFunc(problems, func(p source.Problem) bool { return p.Pos == pos }) {
				continue
			}
			for _, word := range source.AppendFields(nil, line) {
				if key, typ, _ := strings.Cut(word, "="); (key == "domain" || key == "type") && !c.policy.HasType(typ) {
					c.undefinedType(pos, typ)
				}
			}
		}
	}
}

// defined reports a context that the kernel would refuse. Without a policy, all pass.
func (c *checker) defined(pos source.Pos, context string) bool {
	if c.policy == nil {
		return true
	}
	_, err := c.policy.ParseContext(context)
	if unknown, ok := errors.AsType[*binpolicy.UnknownTypeError](err); ok {
		c.undefinedType(pos, unknown.Name)
	} else if err != nil {
		c.Errorf(pos, "undefined-context", "%s is not a valid context (%v): write it as u:ROLE:TYPE:s0, with the role r for a process and object_r for the rest", context, err)
	}
	return err == nil
}

func (c *checker) undefinedType(pos source.Pos, typ string) {
	c.Errorf(pos, "undefined-context", "the policy has no type %s: declare it in a .te file, or correct the name%s", typ, c.suggest(typ, c.policy.Types))
}

func (c *checker) unreachableFileRules() {
	if c.files == nil {
		return
	}
	for _, u := range c.files.Unreachable() {
		if len(u.HiddenBy) == 0 {
			c.Warnf(u.Rule.Pos, "never-matches", "%s matches no path: begin it with a slash, and neither end it with one nor double one", u.Rule.Pattern)
			continue
		}
		var places []string
		for _, r := range u.HiddenBy {
			places = append(places, r.Pos.String())
		}
		fix := "move it below, make it a literal path, or remove it"
		if !slices.ContainsFunc(u.HiddenBy, func(r label.Rule) bool { return r.Context != u.Rule.Context }) {
			fix = "remove it, since the label is the same"
		} else if u.Rule.Literal {
			fix = "remove one of them"
		}
		c.Warnf(u.Rule.Pos, "never-matches", "%s labels nothing, because %s wins wherever it matches: %s", u.Rule.Pattern, some(places), fix)
	}
}

func (c *checker) checkPropertyEntries(entries []contexts.Entry) {
	for _, e := range entries {
		c.defined(e.Pos, e.Context)
		name := e.Name
		if strings.HasPrefix(name, "ctl.") {
			name = strings.NewReplacer("$", "_", "/", "_").Replace(name) // as in ctl.start$NAME
		}
		if !e.Exact {
			name += "x"
		}
		if err := valid.Name(name); err != nil && e.Name != "*" {
			c.Warnf(e.Pos, "never-matches", "no property can match %s (%v): an entry is a plain prefix or name, without wildcards", e.Name, err)
		}
	}
}

// checkServiceContexts reads lines of "NAME CONTEXT". Their reader is
// servicemanager, which init only starts.
func (c *checker) checkServiceContexts(file string) {
	for pos, line := range source.Lines(file, withoutMacros(c.read(file))) {
		line, _, _ = strings.Cut(line, "#")
		words := source.AppendFields(nil, line)
		if err := source.StrayInContext(line); err != nil {
			c.Errorf(pos, "syntax", "%v", err)
		} else if len(words) != 2 {
			c.Errorf(pos, "syntax", "want NAME CONTEXT")
		} else {
			c.defined(pos, words[1])
		}
	}
}
