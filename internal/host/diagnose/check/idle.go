package check

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
)

// This file finds lines that are well formed, and label nothing that was meant.

// slips are ways of writing a pattern that mean something else in a regular expression.
var slips = []struct {
	*regexp.Regexp
	fix string // a template, as for Regexp.Expand
}{
	{regexp.MustCompile(`([a-z]+)\{(32|64)\}`), "{$2} asks for the letter before it $2 times: write ${1}($2)"},
	{regexp.MustCompile(`lib\[(32|64)\]`), "[$1] is one digit: write lib($1)"},
	{regexp.MustCompile(`(?:^|[^\\])\{([\w.-]*[a-z][\w.-]*),([\w.,-]+)\}`), "braces make no list, as they do in a shell: write ($1|$2)"},
	{regexp.MustCompile(`/\*(?:$|\\?\.\w)`), "* repeats the slash, and is no wildcard as in a shell: write .* or (/.*)?"},
	{regexp.MustCompile(`[\w/-](\w)\*$`), "* repeats the $1, and is no wildcard as in a shell: write .*"},
}

// throughLink matches a path in sysfs that goes on after one of the links to a device's folder.
var throughLink = regexp.MustCompile(`^(/class/[\w-]+/[^/()]+|/bus/[\w-]+/devices/[^/()]+|/block/[^/()]+|/dev/(?:block|char)/[^/()]+)/[^/.(]`)

var topFolder = regexp.MustCompile(`^/\w+/`)

func isPlatform(file string) bool { return strings.HasPrefix(filepath.Base(file), "plat_") }

// idleFileRules leaves the platform's rules alone: they serve many devices.
func (c *checker) idleFileRules() {
	if c.files == nil {
		return
	}
	reported := map[source.Pos]bool{}
	for _, p := range c.Problems {
		reported[p.Pos] = true
	}
	unused := c.unusedImageRules()
	for _, r := range c.files.Rules() {
		if isPlatform(r.File) || reported[r.Pos] {
			continue
		}
		var why string
		for _, slip := range slips {
			if at := slip.FindStringSubmatchIndex(r.Pattern); at != nil && why == "" {
				why = string(slip.ExpandString(nil, slip.fix, r.Pattern, at))
			}
		}
		top := strings.TrimSuffix(topFolder.FindString(r.Pattern), "/")
		switch inside, inSys := strings.CutPrefix(r.Pattern, "/sys"); {
		case why != "":
			c.Warnf(r.Pos, "never-matches", "%s does not match what it seems to, for %s", r.Pattern, why)
		case inSys && throughLink.MatchString(inside):
			c.warnOfLink(r.Pos, r.Pattern, inside)
		case strings.HasPrefix(r.Pattern, "/proc/") && r.Context != label.None:
			c.Warnf(r.Pos, "never-matches", "%s labels nothing, since files in /proc cannot be relabelled: use genfscon in genfs_contexts", r.Pattern)
		case top != "" && c.isOwnImage() && c.root.Resolve(top) != top:
			c.Warnf(r.Pos, "never-matches", "%s labels nothing, since %s is a symlink: begin it with %s", r.Pattern, top, c.root.Resolve(top))
		case unused[r.Pos]:
			c.Warnf(r.Pos, "never-matches", "%s matches no file of the image: correct it, or remove it%s", r.Pattern, c.suggest(strings.ReplaceAll(r.Pattern, `\`, ""), c.imageFiles))
		}
	}
}

// unusedImageRules returns the rules for the read-only partitions that match nothing on them.
func (c *checker) unusedImageRules() map[source.Pos]bool {
	unused := map[source.Pos]bool{}
	if !c.isOwnImage() {
		return unused
	}
	for _, part := range partitions {
		for _, r := range c.files.RulesBelow(part) {
			unused[r.Pos] = true
		}
	}
	for _, dir := range []string{"/dev", "/data", "/sys", "/mnt"} {
		for _, r := range c.files.RulesBelow(dir) {
			delete(unused, r.Pos)
		}
	}
	for _, name := range c.imageFiles() {
		for _, r := range c.files.Matches(name, label.Any) {
			delete(unused, r.Pos)
		}
	}
	return unused
}

func (c *checker) warnOfLink(pos source.Pos, written, inside string) {
	c.Warnf(pos, "never-matches", "%s labels nothing, since /sys%s is a symlink: use the path that \"readlink -f /sys%[2]s\" prints on the device",
		written, throughLink.FindStringSubmatch(inside)[1])
}

// checkGenfsPath looks at the path of a genfscon statement, which begins at the root of its file system.
func (c *checker) checkGenfsPath(pos source.Pos, fs, inside string) {
	written := "genfscon " + fs + " " + inside
	if k, ok := treepolicy.InKernel(inside); ok && k.FS == fs {
		c.Warnf(pos, "never-matches", "%s labels nothing, since its path must not have the mount point in it: write %s", written, k.Inside)
	} else if fs == "sysfs" && throughLink.MatchString(inside) {
		c.warnOfLink(pos, written, inside)
	} else if i := strings.IndexAny(inside, `*[(\`); i >= 0 {
		c.Warnf(pos, "never-matches", "%s labels nothing, since genfscon takes the plain beginning of a path and no pattern: end it before the %c", written, inside[i])
	}
}

// idleGenfs looks at the statements of a tree's policy, but for the platform's.
func (c *checker) idleGenfs(t *treepolicy.Tree) {
	if t.CIL == nil && c.policy != nil {
		for _, fs := range []string{"sysfs", "proc", "debugfs", "tracefs"} {
			for _, g := range c.policy.AllGenfs(fs) {
				c.checkGenfsPath(c.pos(t.Binary), fs, g.Prefix)
			}
		}
	}
	for _, name := range t.CIL {
		if isPlatform(name) || t.Compiled == nil {
			continue
		}
		data, _ := os.ReadFile(c.root.Path(name)) // it has been compiled
		for pos, line := range source.Lines(c.root.Path(name), string(data)) {
			if rest, ok := strings.CutPrefix(line, "(genfscon "); ok {
				if words := strings.Fields(rest); len(words) > 2 {
					c.checkGenfsPath(pos, words[0], strings.Trim(words[1], `"`))
				}
			}
		}
	}
}

// checkInitLabel follows the kernel's way into init's domain.
func (c *checker) checkInitLabel() {
	name := c.initProgram()
	if c.overlay {
		name = "/system/bin/init"
	}
	if name == "" || c.files == nil || c.policy == nil {
		return
	}
	leads := func(typ string) bool {
		domain, _ := c.policy.Transition("kernel", typ, "process", "")
		return domain == "init"
	}
	context, _ := c.files.Lookup(name, label.File)
	typ := binpolicy.TypeOf(context)
	if !leads("init_exec") || leads(typ) {
		return
	}
	rules := c.files.Matches(name, label.File)
	pos, fix := c.pos(name), `add "`+name+` u:object_r:init_exec:s0" to file_contexts`
	if len(rules) > 0 {
		pos = rules[0].Pos
	}
	if slices.ContainsFunc(rules, func(r label.Rule) bool { return leads(binpolicy.TypeOf(r.Context)) }) {
		fix = "remove this line, which wins over the one that says so"
	}
	c.Errorf(pos, "init-label", "%s is labelled %s and not init_exec, so PID 1 cannot leave the domain kernel, and the boot stops: %s", name, cmp.Or(typ, "unlabeled"), fix)
}
