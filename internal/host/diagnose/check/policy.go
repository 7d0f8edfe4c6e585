package check

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/source"
)

func (c *checker) checkPolicy(t *treepolicy.Tree) {
	c.add(t.Problems)
	c.checkHashes(t)
	if c.policy, c.sources = t.Policy, t.Sources; c.policy == nil {
		reason := "the policy does not load"
		if t.Missing != nil {
			reason = t.Missing.Error()
		}
		c.note("not checked: domains, the right to set properties, undefined contexts, neverallow rules and permissive domains, as %s", reason)
		return
	}
	c.checkPermissive(c.pos(cmp.Or(t.Binary, treepolicy.PlatformCIL)), t.Sources)
	switch {
	case t.Compiled != nil:
		c.checkAssertions(t.Sources.Assertions(t.Compiled))
		c.checkPrecompiled(t)
	case t.CIL == nil:
		c.note("not checked: neverallow rules, which only the CIL files of a split policy keep")
	default:
		c.note("not checked: neverallow rules, as the split policy was not compiled (%v)", cmp.Or(t.Missing, t.Problems.Err()))
	}
}

func (c *checker) checkPermissive(policy source.Pos, sources *binpolicy.Sources) {
	report := c.Errorf
	if !c.alone && c.root.Debuggable() {
		report = c.Warnf
	}
	for _, domain := range c.policy.Permissive() {
		pos := policy
		if sources != nil {
			if place, ok := sources.Permissive(domain); ok {
				pos = place.CIL
			}
		}
		report(pos, "permissive", "%[1]s is permissive, so nothing confines it: remove \"permissive %[1]s;\" before release, and mend its denials", domain)
	}
}

func (c *checker) checkAssertions(assertions *binpolicy.Assertions) {
	for _, v := range assertions.Violations() {
		pos := v.Rule.CIL
		if pos.File == "" {
			pos = v.CIL
		}
		origin := ""
		if v.Rule.Origin.File != "" {
			origin = " (from " + v.Rule.Origin.String() + ")"
		}
		c.Errorf(pos, "neverallow", "\"%s\"%s breaks \"%s\" at %s: remove the rule, or give the object a type of its own", v.Access, origin, v.Text, v.Place)
	}
	for _, place := range assertions.Skipped {
		const what = "neverallow rules in blocks and macros, or on named permissions"
		c.absent[what] = append(c.absent[what], place.String())
	}
}

// checkHashes looks at the hash files even if the tree has lost the policy that they belong to.
func (c *checker) checkHashes(t *treepolicy.Tree) {
	if !c.root.Exists(treepolicy.PlatformCIL) {
		return
	}
	for _, dir := range []string{"/odm/etc/selinux", "/vendor/etc/selinux"} {
		files := c.list(func(name string) bool { return strings.HasPrefix(name, "precompiled_sepolicy") }, dir)
		if files == nil {
			continue
		}
		binary := dir + "/precompiled_sepolicy"
		if !c.root.Exists(binary) {
			c.note("not checked: %s, which the tree lacks; the CIL files were compiled instead", binary)
		}
		err := policyfiles.CheckHashes(c.root, binary)
		if err == nil {
			c.checkHashedFiles()
			return
		}
		pos := c.pos(files[0])
		for _, name := range files {
			if strings.HasSuffix(name, ".sha256") && strings.Contains(err.Error(), name) {
				pos = source.Pos{File: c.root.Path(name), Line: 1}
			}
		}
		// A vendor partition under a newer platform is stale by design, and boots.
		report, then := c.Warnf, "every boot compiles the CIL files"
		if t.Compiled == nil && t.Missing == nil || c.root.Exists("/system/bin/init") && !c.root.Exists("/system/bin/secilc") {
			report, then = c.Errorf, "the device cannot compile the CIL files instead"
		}
		report(pos, "stale-hash", "the precompiled policy is passed over (%v), and %s: build the policy again for all partitions", err, then)
		return
	}
}

// checkHashedFiles finds CIL files that were edited after their hash was taken.
// The device compares only the hashes, so such an edit is silently ignored.
func (c *checker) checkHashedFiles() {
	for _, part := range [][2]string{{"/system", "plat"}, {"/system_ext", "system_ext"}, {"/product", "product"}} {
		dir := part[0] + "/etc/selinux/"
		hashFile, cil := dir+part[1]+"_sepolicy_and_mapping.sha256", dir+part[1]+"_sepolicy.cil"
		hash, err := c.root.ReadText(hashFile)
		mappings := c.list(func(name string) bool { return !strings.HasSuffix(name, ".compat.cil") }, dir+"mapping")
		if err != nil || !c.root.Exists(cil) {
			continue
		}
		matches := func(names ...string) bool {
			sum := sha256.New()
			for _, name := range names {
				data, _ := os.ReadFile(c.root.Path(name))
				sum.Write(data)
			}
			return fmt.Sprintf("%x", sum.Sum(nil)) == strings.TrimSpace(hash)
		}
		if mappings == nil && part[1] != "plat" || slices.ContainsFunc(mappings, func(m string) bool { return matches(cil, m) }) || matches(cil) {
			continue
		}
		c.Warnf(source.Pos{File: c.root.Path(hashFile), Line: 1}, "stale-hash",
			"this is not the hash of %s and a mapping beside it, so the precompiled policy is loaded without their changes: build the policy again", cil)
	}
}

// checkPrecompiled finds a vendor CIL file that is newer than the precompiled
// policy. No hash covers that.
func (c *checker) checkPrecompiled(t *treepolicy.Tree) {
	for _, typ := range t.Compiled.Types() {
		if !t.Policy.HasType(typ) {
			c.Warnf(c.pos(t.Binary), "stale-hash", "this policy is loaded, but lacks the type %s that the CIL files have: build it again from them", typ)
			return
		}
	}
}
