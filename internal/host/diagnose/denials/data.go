package denials

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// keepsData reports whether a domain looks after the files of others.
func keepsData(domain string) bool {
	return slices.Contains([]string{"init", "vendor_init", "kernel", "system_server", "installd", "vold", "vold_prepare_subdirs", "su"}, domain)
}

// namedAfter reports whether a type or a folder has the name of a domain.
func namedAfter(name, domain string) bool {
	stem := func(s string) string {
		for _, suffix := range []string{"_file", "_data", "_state", "_vendor"} {
			s = strings.TrimSuffix(s, suffix)
		}
		return strings.TrimSuffix(strings.TrimPrefix(s, "vendor_"), "d")
	}
	return stem(Symbol(name)) == stem(domain)
}

// ownsData reports whether a type is that of the folder in which d's domain keeps its data.
func (doc *doctor) ownsData(d *Denial, typ string) bool {
	key := [2]string{d.domain(), typ}
	if !d.onFile() || d.Class == "chr_file" || d.Class == "blk_file" || d.wants("execute", "execute_no_trans") || isGeneric(typ) || keepsData(d.domain()) {
		return false
	}
	owns, known := doc.owned[key]
	if !known {
		owns = strings.HasSuffix(typ, "_data_file") && namedAfter(typ, d.domain()) && !hasCategories(d.Target) && !doc.isUsed(typ, "file", d.domain(), "create") ||
			(d.writes() || d.wants("search") || namedAfter(typ, d.domain())) && d.domain() != "shell" && doc.isVacant(d.domain(), typ)
		doc.owned[key] = owns
	}
	return owns
}

// isUsed reports whether the policy gives one of some permissions to a daemon other than one.
func (doc *doctor) isUsed(typ, class, except string, perms ...string) bool {
	return doc.Policy != nil && slices.ContainsFunc(doc.Policy.Members("domain"), func(other string) bool {
		return other != except && !keepsData(other) && other != "ueventd" && (other != "shell" || doc.Build != DebugBuild) &&
			slices.ContainsFunc(perms, func(perm string) bool { return doc.Policy.Allows(other, typ, class, perm) })
	})
}

// isVacant reports whether the vendor has labelled a folder of /data or /run with a type that no other daemon uses, by the policy or the log.
func (doc *doctor) isVacant(domain, typ string) bool {
	return !doc.isShared(typ) && doc.isProductData(typ) && !doc.isUsed(typ, "file", domain, "create", "write", "open")
}

// isProductData reports whether the vendor, and not the platform, gives a type to something in /data or /run.
func (doc *doctor) isProductData(typ string) bool {
	return doc.Policy != nil && doc.Files != nil && slices.ContainsFunc(doc.Files.Rules(), func(r label.Rule) bool {
		return binpolicy.TypeOf(r.Context) == typ && isDataPath(r.Pattern) && !strings.HasPrefix(path.Base(r.File), "plat_")
	})
}

// labelData gives files in /data and /run the types that planData has chosen.
func (doc *doctor) labelData(d *Denial) bool {
	if keepsData(d.domain()) {
		return false
	}
	if doc.data == nil {
		doc.data = doc.planData()
	}
	r := doc.data.regionOf(d)
	switch {
	case r == nil && !usesData(d):
		return false // others may look at the generic files
	case r == nil:
		doc.labelUnplaced(d)
		return true
	}
	top := r
	for top.parent != nil {
		top = top.parent
	}
	subject := printable.Quote(top.paths[0])
	if len(top.users) == 1 && top.children == nil {
		subject = "The data of " + top.users[0] + " in " + subject
	}
	g, fresh := doc.ownLabel(d, top.paths[0], subject)
	if fresh {
		doc.declareRegion(g, top)
		if top.isFolder {
			g.note("Have an rc file make each folder, with mkdir under \"on post-fs-data\"; what is created in it then gets its label. " +
				"If the device already has files there, add restorecon_recursive.")
		}
	}
	domain := d.domain()
	g.wantLabel(d, d.realPath(), r.typ)
	doc.owned[[2]string{domain, r.typ}] = r.isFolder && len(r.users) == 1 && r.users[0] == domain && (r.creates || namedAfter(path.Base(r.paths[0]), domain))
	doc.allow(g, d, r.typ)
	// A permissive kernel has logged these steps for the first such file, and for no other.
	if d.Class == "file" && d.writes() && r.unsorted {
		g.grant(domain, r.typ, "file").usual, g.grant(domain, r.typ, "dir").usual = "create_file_perms", "rw_dir_perms"
	} else if d.Class == "file" && d.wants("open") {
		file := g.grant(domain, r.typ, "file")
		for _, perm := range []string{"getattr", "lock", "map"} {
			if doc.log.passed[need{Source: d.Source, Target: d.Target, Class: d.Class, Perm: perm}] {
				file.also(perm)
			}
		}
	}
	// At its next start it finds what it has made, and reads, replaces or removes that. A socket's other writers only connect.
	if d.wants("create") && (d.Class == "sock_file" || d.Class != "dir" && len(r.writers) == 1) {
		g.grant(domain, r.typ, d.Class).usual = "create_file_perms"
		if folder := r.folderType(); folder != "" {
			g.grant(domain, folder, "dir").also("write", "add_name", "remove_name")
		}
	}
	// Every domain may pass and look at a generic folder, so no log shows the need.
	for above := r; above != nil; above = above.parent {
		if above.isFolder {
			g.grant(domain, above.typ, "dir").also("getattr", "search")
		}
	}
	return true
}

// declareRegion declares the types of a region and those in it, each before its children, as a later line wins.
func (doc *doctor) declareRegion(g *Diagnosis, r *region) {
	stem, tail, suffix := path.Base(r.paths[0]), "", "_data_file"
	if len(r.users) == 1 && (doc.data.count[r.users[0]] == 1 && (r.creates || r.writers == nil) || namedAfter(stem, r.users[0])) {
		stem = r.users[0]
	} else if r.parent != nil {
		stem = path.Base(r.parent.paths[0]) + "_" + stem
	}
	for _, dir := range []string{"/run", "/data/var/log", "/data/var/cache"} {
		if under(r.paths[0], dir) {
			suffix = "_" + path.Base(dir) + "_file"
		}
	}
	r.typ = doc.newType(r.paths[0], stem, suffix)
	doc.declareData(g, r.sample, r.typ)
	if r.isFolder {
		tail = "(/.*)?"
	}
	for _, name := range r.paths {
		g.add("file_contexts", Pattern(name)+tail+" "+objectContext(r.typ))
	}
	// What a daemon makes gets the label of its folder, unless a rule names it.
	for _, m := range r.made {
		if above := r.typeAbove(); above != "" {
			g.nameTransition(m.domain, above, m.class, r.typ, m.name)
		}
	}
	if r.unsorted {
		g.warn("A permissive kernel logs each permission once, so the log does not show who uses which file in %s, and all get one type. "+
			"%s may then change any of them: move what only one of them writes to a folder of its own.", printable.Quote(r.paths[0]), strings.Join(r.writers, " and "))
		g.note("A debug image of seinit logs the other files as \"granted\". With those lines in the log, the files are told apart.")
	}
	if r.renamed && !r.isFolder {
		g.warn("A file keeps its label when it is renamed, so %s is set apart only if it is always made under the same name. A folder of its own is safer.",
			printable.Quote(r.paths[len(r.paths)-1]))
	}
	for _, child := range r.children {
		doc.declareRegion(g, child)
	}
}

// typeAbove returns the type of the folder that a region lies in, or "" if no rule may name that.
func (r *region) typeAbove() string {
	if r.parent != nil {
		return r.parent.typ
	} else if typ := r.sample.targetType(); mayHoldLooseFiles(typ) {
		return typ
	}
	return ""
}

// folderType is the same for the folder that its files lie in.
func (r *region) folderType() string {
	if r.isFolder {
		return r.typ
	}
	return r.typeAbove()
}

// mayHoldLooseFiles reports whether a type is that of the folders in which Debian's daemons make files and folders for themselves.
func mayHoldLooseFiles(typ string) bool { return typ == runFile || typ == varFile }

func (doc *doctor) declareData(g *Diagnosis, d *Denial, typ string) {
	choices := []string{"file_type data_file_type", "file_type data_file_type core_data_file_type"}
	switch d.targetType() {
	case "system_data_file":
		slices.Reverse(choices)
	case runFile:
		choices = []string{"file_type"}
	}
	doc.declareFor(g, d, "file.te", typ, choices...)
}

// labelUnplaced explains a use of /data that has no folder to label.
func (doc *doctor) labelUnplaced(d *Denial) {
	domain := d.domain()
	if sharedDataFolder(d.realPath()) && mayHoldLooseFiles(d.targetType()) && d.onlyWants("write", "add_name", "remove_name") {
		// By this alone it can make or remove nothing, as that also takes a right to the file's own type.
		g, _ := doc.group(d, MissingRule, domain+" "+d.targetType(), "%s makes files of its own in a folder that all daemons share.", domain)
		doc.allow(g, d, d.targetType())
		return
	}
	if sharedDataFolder(d.realPath()) {
		g, _ := doc.group(d, NeedsLabel, "shared "+domain, "%s writes straight into a folder that all daemons share.", domain)
		g.note("Add no rule for %s. Have an rc file make a folder for it, with mkdir under \"on post-fs-data\", and move its files there.", d.targetType())
		return
	}
	g, fresh := doc.ownLabel(d, domain+" "+d.Name, d.object())
	typ, tail := doc.newType(domain+" "+d.Name, domain+"_"+d.baseName(), "_data_file"), ""
	if fresh {
		doc.declareData(g, d, typ)
		g.note("If it lies in a folder that gets a label here, add nothing: the next boot shows what is still missing.")
	}
	if d.Class == "dir" {
		tail = "(/.*)?"
	}
	// The rule for a name's folder belongs to that folder's type.
	if !d.namesEntry() {
		labelPath(g, d, "", tail, typ)
		doc.allow(g, d, typ)
	} else if g.sketch == nil {
		labelPath(g, &Denial{Name: d.Name, Class: "file"}, "", "", typ)
	}
}
