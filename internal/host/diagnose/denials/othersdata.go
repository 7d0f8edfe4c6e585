package denials

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// othersData explains a use of data that has another daemon's type already, as a later boot shows
// it. A subfolder gets a type of its own, so that the newcomer gains no more than that.
func (doc *doctor) othersData(d *Denial) bool {
	domain, typ, name := d.domain(), d.targetType(), d.realPath()
	if !isDataPath(name) || doc.Files == nil || isGeneric(typ) || keepsData(domain) || !usesData(d) || hasCategories(d.Target) {
		return false
	}
	folder := folderOf(d)
	rules := doc.Files.Matches(folder, label.Dir)
	if len(rules) == 0 || isPlatformRule(rules[0]) || doc.typeAt(folder, "dir") != typ || doc.typeAt(path.Dir(folder), "dir") != typ ||
		!doc.isUsed(typ, "file", domain, "open") || doc.Policy.Allows(domain, typ, "file", "open") {
		return false
	}
	own := doc.newType(folder, path.Base(path.Dir(folder))+"_"+path.Base(folder), "_data_file")
	g, fresh := doc.ownLabel(d, folder, printable.Quote(folder))
	if fresh {
		attributes := slices.DeleteFunc(strings.Fields("file_type data_file_type core_data_file_type mlstrustedobject"), func(a string) bool { return !doc.Policy.Is(typ, a) })
		doc.declare(g, "file.te", own, attributes...)
		g.add("file_contexts", Pattern(folder)+"(/.*)? "+objectContext(own))
		doc.keepAccess(g, typ, own, path.Base(folder))
		g.note("Those who use %s keep their access to the folder. Take out the rules of any that do not need it.", typ)
	}
	g.wantLabel(d, folder, own)
	doc.owned[[2]string{domain, own}] = false
	doc.allow(g, d, own)
	for _, on := range []string{own, typ} {
		g.grant(domain, on, "dir").also("search")
	}
	return true
}

// keepAccess gives the daemons that use one type the same rights on a subfolder's.
func (doc *doctor) keepAccess(g *Diagnosis, old, own, name string) {
	for _, user := range doc.Policy.Members("domain") {
		if keepsData(user) || user == "shell" || !doc.Policy.Allows(user, old, "file", "open") {
			continue
		}
		for _, class := range []string{"dir", "file", "lnk_file", "sock_file", "fifo_file"} {
			r := g.grant(user, own, class)
			for _, perm := range doc.Policy.Permissions(class) {
				if doc.Policy.Allows(user, old, class, perm) {
					r.also(perm)
				}
			}
		}
		if doc.Policy.Allows(user, old, "dir", "create") && !notSymbol(name) {
			g.add(user+".te", fmt.Sprintf(`type_transition %s %s:dir %s "%s";`, user, old, own, name))
		}
	}
}
