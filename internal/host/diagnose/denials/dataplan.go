package denials

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
)

// A region is a part of /data or /run that gets one type: a folder with all in it but its children, or some files.
type region struct {
	paths    []string
	isFolder bool
	use
	// unsorted says that several domains use the folder, and the log does not show who uses which file.
	unsorted bool

	typ      string
	parent   *region
	children []*region
}

// A use is what the log shows of a folder or a file.
type use struct {
	users, writers []string // sorted
	creates        bool     // somebody writes more than a socket that is there
	made           []making
	filled         bool // somebody is seen to make it, or to write its content
	renamed        bool // the file has had another name
	sample         *Denial
}

// A making is a domain that may create something under some name.
type making struct{ domain, class, name string }

func (u *use) add(d *Denial) {
	seen := use{users: []string{d.domain()}, filled: d.wants("create", "write", "append"), sample: d}
	if d.writes() {
		seen.writers, seen.creates = seen.users, d.Class != "sock_file" || d.wants("create")
	}
	u.merge(&seen)
}

func (u *use) merge(other *use) {
	union := func(a, b []string) []string { return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b)))) }
	u.users, u.writers = union(u.users, other.users), union(u.writers, other.writers)
	u.creates, u.filled, u.sample = u.creates || other.creates, u.filled || other.filled, cmp.Or(u.sample, other.sample)
}

// who is equal for two uses that can share a type.
func (u *use) who() string {
	if len(u.users) == 1 {
		return u.users[0]
	}
	return fmt.Sprint(u.users, u.writers)
}

// A dataPlan divides the generic files of /data so that no domain gets those that only others use.
type dataPlan struct {
	byPath map[string]*region
	count  map[string]int // by domain, the regions that it has to itself
}

func isDataPath(name string) bool { return under(name, "/data", "/run") }

func sharedDataFolder(dir string) bool {
	return slices.Contains([]string{
		"/data", "/data/vendor", "/data/misc", "/data/system", "/data/local", "/run", "/run/lock",
		"/data/var", "/data/var/cache", "/data/var/lib", "/data/var/log", "/data/var/spool", "/data/var/tmp",
	}, dir)
}

// usesData reports whether d does more than look at a folder, a link or a file's attributes.
func usesData(d *Denial) bool {
	return d.writes() || d.Class != "dir" && d.Class != "lnk_file" && d.wants("read", "open") || namedAfter(d.baseName(), d.domain())
}

// folderOf returns the folder that d uses. To make or remove a folder is to use the one above.
func folderOf(d *Denial) string {
	name := d.realPath()
	if d.Class == "dir" && (!d.wants("create", "rmdir") || sharedDataFolder(path.Dir(name))) {
		return name
	}
	return path.Dir(name)
}

// regionOf returns the region that holds d's object, or nil.
func (p *dataPlan) regionOf(d *Denial) *region { return p.around(d.realPath()) }

func (p *dataPlan) around(name string) *region {
	for ; isDataPath(name); name = path.Dir(name) {
		if r := p.byPath[name]; r != nil {
			return r
		}
	}
	return nil
}

func (p *dataPlan) add(name string, isFolder bool, u use) *region {
	r := &region{paths: []string{name}, isFolder: isFolder, use: u, parent: p.around(name)}
	if p.byPath[name] = r; r.parent != nil {
		r.parent.children = append(r.parent.children, r)
	}
	if len(u.users) == 1 {
		p.count[u.users[0]]++
	}
	return r
}

func (doc *doctor) planData() *dataPlan {
	folders, files, subtrees := map[string]*use{}, map[string]*use{}, map[string]*use{}
	note := func(uses map[string]*use, name string, d *Denial) *use {
		if uses[name] == nil {
			uses[name] = new(use)
		}
		uses[name].add(d)
		return uses[name]
	}
	// A file keeps its label when it is renamed, so its names are used alike.
	moved := map[[2]string]*use{}
	for _, d := range doc.log.Denials {
		if d.Class == "file" && d.inode != "" && d.wants("rename", "link") {
			moved[[2]string{d.device, d.inode}] = &use{renamed: true}
		}
	}
	var makers []*Denial
	for _, d := range doc.log.Denials {
		name := d.realPath()
		if d.domain() == "shell" && doc.Build == DebugBuild && subtrees[folderOf(d)] != nil {
			continue // somebody who looks at a daemon's folder is no reason to divide it
		}
		if !isDataPath(name) || !isGenericData(d.targetType()) || keepsData(d.domain()) || doc.sessions[d] || !usesData(d) || sharedDataFolder(name) {
			continue
		}
		if u := moved[[2]string{d.device, d.inode}]; u != nil && d.Class == "file" && files[name] != u {
			if before := files[name]; before != nil {
				u.merge(before)
			}
			files[name] = u
		}
		if d.Class != "dir" {
			note(files, name, d)
		}
		if d.wants("create") || d.Class == "file" && d.writes() {
			makers = append(makers, d)
		}
		for dir, direct := folderOf(d), true; !sharedDataFolder(dir); dir, direct = path.Dir(dir), false {
			if note(subtrees, dir, d); direct {
				note(folders, dir, d)
			}
		}
	}
	p := &dataPlan{byPath: map[string]*region{}, count: map[string]int{}}
	// A folder in which all is used alike is one region, with no regard to the folders in it.
	for _, dir := range slices.Sorted(maps.Keys(subtrees)) {
		u, above := folders[dir], p.around(dir)
		if len(subtrees[dir].users) == 1 {
			u = subtrees[dir]
		}
		if u != nil && (above == nil || above.who() != u.who()) {
			p.add(dir, true, *u)
		}
	}
	p.splitFiles(files, doc.log.everyFile)
	for _, d := range makers {
		name := d.realPath()
		if m := (making{d.domain(), d.Class, path.Base(name)}); p.byPath[name] != nil && !slices.Contains(p.byPath[name].made, m) {
			p.byPath[name].made = append(p.byPath[name].made, m)
		}
	}
	return p
}

// splitFiles gives types of their own to the files that are not used as the rest of their folder is.
func (p *dataPlan) splitFiles(files map[string]*use, everyFile bool) {
	names, usual := slices.Sorted(maps.Keys(files)), map[*region]string{}
	for _, name := range names {
		u, r := files[name], p.around(name)
		if r == nil {
			continue
		}
		// A file that is read or renamed, and that nobody is seen to write, shows that the kernel has left out records.
		byOther := slices.ContainsFunc(r.writers, func(w string) bool { return !slices.Contains(u.users, w) })
		if !everyFile && u.sample.Permissive && (u.writers == nil && byOther || u.renamed && !u.filled && len(r.writers) > 1) {
			r.unsorted = true
		}
		// No rule can name a temporary file, so what is made as one keeps the folder's type.
		if u.renamed {
			usual[r] = cmp.Or(usual[r], u.who())
		}
	}
	type key struct {
		folder   *region
		dir, who string
	}
	groups := map[key]*region{}
	for _, name := range names {
		u := files[name]
		k := key{folder: p.around(name), who: fmt.Sprint(u.users, u.writers)}
		if k.folder == nil {
			k.dir = path.Dir(name)
		} else if k.folder.unsorted || cmp.Or(usual[k.folder], k.folder.who()) == u.who() {
			continue
		}
		if r := groups[k]; r != nil {
			r.paths, r.renamed, p.byPath[name] = append(r.paths, name), r.renamed || u.renamed, r
		} else {
			groups[k] = p.add(name, false, *u)
		}
	}
}
