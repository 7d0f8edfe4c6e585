package check

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/ueventdrc"
	"github.com/seinit/seinit/internal/host/diagnose/denials"
	"github.com/seinit/seinit/pkg/selinux/label"
)

func (c *checker) checkUeventd() {
	conf, problems := ueventdrc.Load(c.root, c.ids, c.property)
	for _, p := range problems {
		if p.Rule == "missing" {
			c.note("not checked: the main ueventd.rc, which the tree lacks")
		} else {
			c.Problems = append(c.Problems, p)
		}
	}
	c.checkDevices(conf)
	// Those for other hardware
	for _, name := range c.list(func(name string) bool { return kindOf(name) == ueventdFile }, "/", "/vendor", "/vendor/etc", "/odm", "/odm/etc") {
		if !slices.Contains(conf.Files, name) {
			c.checkUeventdFile(c.root.Path(name))
		}
	}
}

func (c *checker) checkUeventdFile(file string) {
	conf, problems := ueventdrc.Parse(file, c.read(file), c.ids)
	c.add(problems)
	c.checkDevices(conf)
}

func (c *checker) checkDevices(conf *ueventdrc.Config) {
	last := map[ueventdrc.Pattern]ueventdrc.Rule{}
	for _, r := range conf.Dev {
		// That one file overrides another is usual.
		if old, ok := last[r.Pattern]; ok && old.File == r.File && old.Access != r.Access {
			c.Warnf(old.Pos, "never-matches", "line %d gives %s another mode or owner, and wins: remove one of them", r.Line, r.Pattern.Text)
		}
		last[r.Pattern] = r
		if text := r.Pattern.Text; strings.ContainsAny(text, "?[") && !strings.Contains(strings.TrimSuffix(text, "*"), "*") {
			c.Warnf(r.Pos, "never-matches", "? and [ are plain characters in %s, as it has no * before its end: use * alone", text)
		} else if c.files != nil {
			c.checkDeviceLabel(r)
		}
	}
}

// checkDeviceLabel warns, as the device may not exist on this hardware.
func (c *checker) checkDeviceLabel(r ueventdrc.Rule) {
	isOwn := func(context string) bool { return context != "" && binpolicy.TypeOf(context) != "device" }
	kind, class := label.Char, "chr_file"
	if strings.HasPrefix(r.Pattern.Text, "/dev/block/") {
		kind, class = label.Block, "blk_file"
	}
	for _, tail := range []string{"", "0", "a"} {
		name := strings.ReplaceAll(r.Pattern.Text, "*", tail)
		if context, _ := c.files.Lookup(name, kind); isOwn(context) || c.platformLabels(name) {
			return
		}
	}
	// Rules for some of a wildcard's devices may be for all that there are.
	fixed, _, wild := strings.Cut(r.Pattern.Text, "*")
	if wild && slices.ContainsFunc(c.files.RulesBelow(path.Dir(fixed)), func(rule label.Rule) bool {
		return isOwn(rule.Context) && strings.HasPrefix(strings.ReplaceAll(rule.Pattern, `\`, ""), fixed)
	}) {
		return
	}
	c.Warnf(r.Pos, "generic-label", "%s is left with the generic label device, which no daemon may open: %s",
		r.Pattern.Text, c.adviseLabel(r.Pattern.Text, class, denials.Symbol(path.Base(fixed))+"_device", "dev_type"))
}
