package denials

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/printable"
)

// othersData explains a use of data that has another daemon's type already, as a later boot shows
// it. The subfolder, or else the file, gets a type of its own, so that the newcomer gains no more than that.
func (doc *doctor) othersData(d *Denial) bool {
	domain, typ, name := d.domain(), d.targetType(), d.realPath()
	if !d.onFile() || name != "" && !isDataPath(name) || isGeneric(typ) || keepsData(domain) || !usesData(d) || hasCategories(d.Target) ||
		!doc.isProductData(typ) || !doc.isUsed(typ, "file", domain, "open") || doc.Policy.Allows(domain, typ, "file", "open") || doc.ownsData(d, typ) {
		return false
	}
	class, tail := d.Class, ""
	if folder := folderOf(d); name != "" && doc.typeAt(folder, "dir") == typ && doc.typeAt(path.Dir(folder), "dir") == typ {
		name, class, tail = folder, "dir", "(/.*)?"
	} else if class != "file" || d.baseName() == "" || !doc.isOwnPolicy() || doc.labelsOneFile(name) {
		return false
	}
	object, base := cmp.Or(name, typ+" "+d.Name), path.Base(cmp.Or(name, d.Name))
	own := doc.newType(object, path.Base(path.Dir(name))+"_"+base, "_data_file")
	g, fresh := doc.ownLabel(d, object, printable.Quote(cmp.Or(name, d.Name)))
	if fresh {
		attributes := slices.DeleteFunc(strings.Fields("file_type data_file_type core_data_file_type mlstrustedobject"), func(a string) bool { return !doc.Policy.Is(typ, a) })
		doc.declare(g, "file.te", own, attributes...)
		doc.keepAccess(g, typ, own, class, base)
		g.note("Those who use %s keep their access to it. Take out the rules of any that do not need it.", typ)
		if class == "file" {
			g.note("A file that is written under another name and then renamed keeps its folder's label. Move such a one to a subfolder.")
		}
	}
	if labelPath(g, d, name, tail, own); class == "file" && d.wants("create") {
		g.nameTransition(domain, typ, class, own, base)
	}
	doc.owned[[2]string{domain, own}] = false
	doc.allow(g, d, own)
	if g.grant(domain, typ, "dir").also("search"); class == "dir" {
		g.grant(domain, own, "dir").also("search")
	}
	return true
}

// labelsOneFile reports whether a file's type is not its folder's, and so was chosen for it.
func (doc *doctor) labelsOneFile(name string) bool {
	return name != "" && doc.typeAt(name, "file") != doc.typeAt(path.Dir(name), "dir")
}

// keepAccess gives the daemons that use one type the same rights on that of a subfolder or a file.
func (doc *doctor) keepAccess(g *Diagnosis, old, own, made, name string) {
	classes := []string{made}
	if made == "dir" {
		classes = append(classes, "file", "lnk_file", "sock_file", "fifo_file")
	}
	for _, user := range doc.Policy.Members("domain") {
		if keepsData(user) || user == "shell" || !doc.Policy.Allows(user, old, "file", "open") {
			continue
		}
		for _, class := range classes {
			for _, perm := range doc.Policy.Permissions(class) {
				if doc.Policy.Allows(user, old, class, perm) {
					g.grant(user, own, class).also(perm)
				}
			}
		}
		if doc.Policy.Allows(user, old, made, "create") {
			g.nameTransition(user, old, made, own, name)
		}
	}
}

// temporaryFile explains a daemon's own files in /tmp, or in memory. A rule on their type would open those of all others.
func (doc *doctor) temporaryFile(d *Denial) bool {
	domain, typ := d.domain(), d.targetType()
	makes := func(e *Denial) bool {
		return e.Source == d.Source && e.Target == d.Target && e.Class == d.Class && e.wants("create")
	}
	if typ != "shell_tmpfs" && typ != "tmpfs" || d.Class != "file" && d.Class != "sock_file" || keepsData(domain) || domain == "shell" ||
		!doc.isOwnPolicy() || !slices.ContainsFunc(doc.log.Denials, makes) {
		return false
	}
	own := domain + "_tmp_file"
	g, _ := doc.ownLabel(d, domain, "What "+domain+" makes in a shared folder")
	doc.declare(g, "file.te", own, "file_type")
	g.add(domain+".te", fmt.Sprintf("type_transition %s %s:%s %s;", domain, typ, d.Class, own))
	g.grant(domain, own, d.Class).usual = "create_file_perms"
	g.grant(domain, typ, "dir").also("search", "write", "add_name", "remove_name")
	return true
}
