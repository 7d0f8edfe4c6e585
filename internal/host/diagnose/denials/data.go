package denials

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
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
		owns = strings.HasSuffix(typ, "_data_file") && namedAfter(typ, d.domain()) && !hasCategories(d.Target) ||
			(d.writes() || d.wants("search") || namedAfter(typ, d.domain())) && d.domain() != "shell" && doc.isVacant(d.domain(), typ)
		doc.owned[key] = owns
	}
	return owns
}

// isVacant reports whether the vendor has labelled a folder of /data with a type that no other daemon writes.
func (doc *doctor) isVacant(domain, typ string) bool {
	if doc.Policy == nil || doc.Files == nil {
		return false
	}
	labels := slices.ContainsFunc(doc.Files.RulesBelow("/data"), func(r label.Rule) bool {
		return binpolicy.TypeOf(r.Context) == typ && strings.HasPrefix(r.Pattern, "/data/") && !strings.HasPrefix(path.Base(r.File), "plat_")
	})
	return labels && !slices.ContainsFunc(doc.Policy.Members("domain"), func(other string) bool {
		return other != domain && !keepsData(other) && doc.Policy.Allows(other, typ, "file", "create")
	})
}

func sharedDataFolder(dir string) bool {
	return slices.Contains([]string{"/data", "/data/vendor", "/data/misc", "/data/system", "/data/local"}, dir)
}

// dataPlace returns what to label for d: a daemon's folder with all that is in
// it, or a file that lies straight in a shared one. It is "" if the log does not say.
func dataPlace(d *Denial) (name, tail string) {
	name, isFolder := d.realPath(), d.Class == "dir"
	// Nothing but folders of daemons belongs in /data/vendor.
	if name == "" && isFolder && d.targetType() == "vendor_data_file" && !notSymbol(d.Name) && (namedAfter(d.Name, d.domain()) || d.wants("create")) {
		name = "/data/vendor/" + d.Name
	}
	for under(name, "/data") && !sharedDataFolder(path.Dir(name)) {
		name, isFolder = path.Dir(name), true
	}
	if isFolder {
		tail = "(/.*)?"
	}
	return name, tail
}

// labelData gives a daemon's files in /data a type of their own.
func (doc *doctor) labelData(d *Denial) bool {
	domain := d.domain()
	name, tail := dataPlace(d)
	own := name != "" && namedAfter(path.Base(name), domain)
	// Others may look at the generic files.
	if keepsData(domain) || !d.writes() && !own && (d.Class == "dir" || d.Class == "lnk_file" || !d.wants("read", "open")) {
		return false
	}
	owner := domain
	if first := doc.folders[name]; first != "" {
		owner = first
	} else if name != "" && !sharedDataFolder(name) {
		doc.folders[name] = domain
	}
	typ := doc.newType(owner, owner, "_data_file")
	key := [2]string{domain, typ}
	doc.owned[key] = owner == domain && (doc.owned[key] || own || d.writes() && d.Class != "sock_file" || d.wants("create"))
	g, fresh := doc.ownLabel(d, owner, "The data of "+owner)
	if fresh {
		choices := []string{"file_type data_file_type", "file_type data_file_type core_data_file_type"}
		if d.targetType() == "system_data_file" {
			slices.Reverse(choices)
		}
		doc.declareFor(g, d, "file.te", typ, choices...)
		g.note("Have an rc file make the folder, with mkdir under \"on post-fs-data\"; what is created in it then gets its label. " +
			"If the device already has files there, add restorecon_recursive.")
	}
	entry := d.Class == "dir" && d.wants("add_name", "remove_name") // the name is then that of what is in the folder
	switch {
	case d.Class == "dir" && (sharedDataFolder(name) || name == "" && !entry && sharedDataFolder(path.Join("/data", d.Name))):
		g.note("%s writes straight into a shared folder: move its files to one of their own.", domain)
		g.offerSketch(&Denial{Name: domain, Class: "file"}, "file_contexts", "# PATH/"+domain+"(/.*)? "+objectContext(typ))
	case !entry:
		labelPath(g, d, name, tail, typ)
	}
	doc.allow(g, d, typ)
	return true
}
