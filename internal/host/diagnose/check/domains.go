package check

import (
	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// Domains returns the domain of each service of a tree that has one: that of
// its seclabel, or the one to which a policy leads from file_contexts.
func Domains(root tree.Root, policy *binpolicy.Policy, opts Options) map[string]string {
	c := newChecker(root, opts)
	c.loadContexts()
	c.checkPropFiles()
	l := rc.NewLoader(c.rcSettings())
	l.LoadBoot()
	domains := map[string]string{}
	for _, s := range l.Services {
		if s.Seclabel != "" {
			domains[s.Name] = binpolicy.TypeOf(s.Seclabel)
		} else if name, err := rc.Expand(s.Args[0], c.property); err == nil && c.files != nil {
			context, _ := c.files.Lookup(c.resolve(name), label.File)
			if domain, ok := policy.Transition("init", binpolicy.TypeOf(context), "process", ""); ok {
				domains[s.Name] = domain
			}
		}
	}
	return domains
}
