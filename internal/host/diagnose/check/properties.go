package check

import (
	"cmp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/host/diagnose/advice"
	"github.com/seinit/seinit/pkg/source"
)

func (c *checker) property(name string) string { return c.values[name] }

// checkPropFiles also leaves in c.values what the files set.
func (c *checker) checkPropFiles() {
	for _, alias := range [][2]string{{"ro.hardware", "ro.boot.hardware"}, {"ro.boot.hardware", "ro.hardware"}} {
		c.values[alias[0]] = cmp.Or(c.values[alias[0]], c.values[alias[1]])
	}
	c.propFiles = propfile.Loader{Root: c.root, Get: c.property}
	settings, problems := c.propFiles.Boot()
	c.add(problems)
	if !c.propFiles.FirstWins() {
		slices.Reverse(settings)
	}
	for _, s := range settings {
		if c.checkSet(s.Pos, s.Name, s.Value, s.Vendor) && c.values[s.Name] == "" {
			c.values[s.Name] = s.Value
		}
	}
}

// checkSet makes the property service's checks of a set by init or vendor_init.
// An empty value passes for any type.
func (c *checker) checkSet(pos source.Pos, name, value string, vendor bool) bool {
	if err := valid.Name(name); err != nil {
		c.Errorf(pos, "property-name", "cannot set %s: %v", valid.Quote(name), err)
		return false
	}
	if err := valid.Value(name, value); err != nil {
		c.Errorf(pos, "property-value", "cannot set %s: %v", name, err)
		return false
	}
	if c.properties == nil || strings.HasPrefix(name, "ctl.") {
		return true
	}
	context, typ := c.properties.Index.Lookup(name)
	ok := c.checkMaySet(pos, name, context, vendor)
	if err := valid.Typed(typ, value); err != nil {
		c.Errorf(pos, "property-type", "cannot set %s: %v; correct the value, or the type in property_contexts", name, err)
		return false
	}
	return ok
}

func (c *checker) checkMaySet(pos source.Pos, name, context string, vendor bool) bool {
	domain, typ := "init", binpolicy.TypeOf(context)
	if vendor {
		domain = "vendor_init"
	}
	if !vendor && !c.propFiles.ChecksInit() || !c.refuses(domain, context, "property_service", "set") {
		return true
	}
	rule := "set_prop(" + domain + ", " + typ + ")"
	r := remedy{text: "add " + rule + " to the policy", instead: "remove the line, since a rule for it"}
	r.Policy, r.Wants = []string{rule}, []advice.Want{wants(domain, typ, "property_service", "set")}
	if vendor {
		const move = "set it from a file on /system or /product, "
		r.text, r.instead = move+"or "+r.text, move+"since a rule for it"
	}
	fix := "begin its name with vendor., or give it a type in property_contexts and add set_prop(vendor_init, TYPE)"
	if !vendor || context != c.properties.Default {
		fix = c.advise(r)
	}
	c.Errorf(pos, "property-denied", "%s may not set %s, which is %s: %s", domain, name, typ, fix)
	return false
}

// refuses reports whether the policy is known to deny a domain an access. What
// the policy does not define is reported elsewhere.
func (c *checker) refuses(domain, target, class, perm string) bool {
	if c.policy == nil {
		return false
	}
	process := "u:r:" + domain
	if c.policy.MLS {
		process += ":s0"
	}
	s, err1 := c.policy.ParseContext(process)
	t, err2 := c.policy.ParseContext(target)
	if err1 != nil || err2 != nil {
		return false
	}
	verdict := c.policy.Decide(s, t, class, perm).Verdict
	return verdict != binpolicy.Allowed && verdict != binpolicy.Undefined
}

func (c *checker) vendorMayRead(name string) bool {
	context, _ := c.properties.Index.Lookup(name)
	return !c.refuses("vendor_init", context, "file", "read")
}
