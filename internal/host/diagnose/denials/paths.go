package denials

import (
	"path"
	"regexp"
	"slices"
	"strings"
)

// Many records have a file's name and no path. A label on a guessed path is worse than none, so a
// path is taken only from something that knows it.

// A Node is a file of which a log has the name and the inode.
type Node struct{ Name, Inode string }

// namesEntry reports whether the record's name is that of something in its folder, not the folder's own.
func (d *Denial) namesEntry() bool { return d.Class == "dir" && d.wants("add_name", "remove_name") }

func (d *Denial) lacksPath() bool { return d.Path == "" && d.Name != "" && d.onFile() }

func (d *Denial) writesFolder() bool { return d.Class == "dir" && d.wants("write") && !d.namesEntry() }

// folderAfter returns the record of d's folder, if the process's record before d shows it. To make a file, the
// kernel checks the folder's write, its add_name and the file's create. A rename ends with the new name's add_name.
func (d *Denial) folderAfter(before *Denial) *Denial {
	switch {
	case before == nil || before.Target != d.Target || !d.lacksPath() || strings.Contains(d.Name, "/") || d.writesFolder():
		return nil
	case d.namesEntry() && before.writesFolder():
		return before
	case before.Name == d.Name, d.wants("add_name") && before.wants("rename"):
		return before.in
	}
	return nil
}

// findPaths gives a path to each record that has only a name, if just one fits.
func (doc *doctor) findPaths() {
	all, inLog := doc.log.Denials, pathsInLog(doc.log.Denials)
	sources := []func(*Denial) []string{inLog, doc.pathsOnDevice(), doc.pathsInRC, doc.pathsShipped, doc.usualPath}
	ask := func(inFolder bool) {
		for _, source := range sources {
			for _, d := range all {
				if d.lacksPath() && !d.namesEntry() && (d.in != nil) == inFolder {
					if found := source(d); len(found) == 1 {
						d.Path = found[0]
					}
				}
			}
		}
	}
	descend := func() {
		for _, d := range all {
			if d.lacksPath() && d.in != nil && d.in.realPath() != "" {
				if d.Path = d.in.Path; !d.namesEntry() {
					d.Path = path.Join(d.Path, d.Name)
				}
			}
		}
	}
	// What a record's folder says is worth more than a like name elsewhere.
	ask(false)
	descend()
	ask(true)
	for _, d := range all {
		if d.in != nil && d.in.lacksPath() && !d.namesEntry() && path.Base(path.Dir(d.realPath())) == d.in.Name {
			d.in.Path = path.Dir(d.realPath())
		}
	}
	descend()
	for _, d := range all {
		if d.lacksPath() && d.namesEntry() {
			entry := *d
			entry.Class = "file"
			if found := inLog(&entry); len(found) == 1 {
				d.Path = path.Dir(found[0])
			}
		}
	}
}

// pathsInLog asks the other records: a file is one that the same domain has used under that name,
// and a folder one on the way to any file. An inode that differs rules a path out.
func pathsInLog(all []*Denial) func(*Denial) []string {
	type key struct{ source, target, name string }
	type sighting struct{ path, device, inode string }
	seen := map[key][]sighting{}
	add := func(k key, s sighting) {
		const enough = 8 // to show that a name is ambiguous
		if len(seen[k]) < enough && !slices.Contains(seen[k], s) {
			seen[k] = append(seen[k], s)
		}
	}
	for _, d := range all {
		name := d.realPath()
		if name == "" {
			if strings.HasPrefix(d.Path, "/") && strings.HasSuffix(d.Class, "socket") { // its file has another label
				add(key{d.Source, "", path.Base(d.Path)}, sighting{path: path.Clean(d.Path)})
			}
			continue
		}
		add(key{d.Source, d.Target, path.Base(name)}, sighting{name, d.device, d.inode})
		if d.inode != "" && d.Class == "file" {
			add(key{d.device, d.Target, "/" + d.inode}, sighting{path: path.Dir(name)})
		}
		for dir := path.Dir(name); len(dir) > 1; dir = path.Dir(dir) {
			add(key{"", d.Target, path.Base(dir)}, sighting{path: dir, device: d.device})
		}
	}
	return func(d *Denial) (found []string) {
		candidates := seen[key{d.Source, d.Target, d.Name}]
		switch d.Class {
		case "dir":
			candidates = slices.Concat(candidates, seen[key{"", d.Target, d.Name}])
		case "sock_file":
			candidates = slices.Concat(candidates, seen[key{d.Source, "", d.Name}])
		}
		differ := func(a, b string) bool { return a != "" && b != "" && a != b }
		for _, s := range candidates {
			if !differ(s.device, d.device) && !differ(s.inode, d.inode) {
				found = appendNew(found, s.path)
			}
		}
		// A file that is written under a temporary name shows its folder under its last.
		if found == nil && d.Class == "file" && d.wants("rename", "link", "remove_name") && !strings.Contains(d.Name, "/") {
			for _, s := range seen[key{d.device, d.Target, "/" + d.inode}] {
				found = append(found, path.Join(s.path, d.Name))
			}
		}
		return found
	}
}

// pathsOnDevice asks the running device once, for all that is still missing.
func (doc *doctor) pathsOnDevice() func(*Denial) []string {
	var answers map[Node][]string
	return func(d *Denial) []string {
		if doc.Locate != nil && answers == nil {
			var missing []Node
			for _, e := range doc.log.Denials {
				if e.lacksPath() && e.inode != "" && strings.Trim(e.inode, "0123456789") == "" {
					missing = append(missing, Node{e.Name, e.inode})
				}
			}
			if answers = doc.Locate(missing); answers == nil {
				answers = map[Node][]string{}
			}
		}
		return answers[Node{d.Name, d.inode}]
	}
}

func (doc *doctor) pathsInRC(d *Denial) []string {
	return slices.DeleteFunc(slices.Clone(doc.knownPlaces().byName[d.Name]), func(name string) bool {
		// A folder that has its line by now may have been made before it had.
		return doc.typeAt(name, d.Class) != d.targetType() && (d.Class != "dir" || doc.typeAt(path.Dir(name), "dir") != d.targetType())
	})
}

// pathsShipped looks on the partitions for a file with one of their labels. Only if
// none of that name has the record's label does one with another count.
func (doc *doctor) pathsShipped(d *Denial) []string {
	typ := d.targetType()
	if typ != "system_file" && typ != "vendor_file" && !strings.HasSuffix(typ, "_exec") &&
		(doc.Policy == nil || !doc.Policy.Is(typ, "system_file_type") && !doc.Policy.Is(typ, "vendor_file_type")) || d.wants("create") {
		return nil
	}
	all := slices.DeleteFunc(slices.Clone(doc.shippedFiles(d.Name)), func(name string) bool {
		_, isLink := doc.Root.Readlink(name)
		_, notFolder := doc.Root.ReadDir(name)
		return isLink != (d.Class == "lnk_file") || !isLink && (notFolder == nil) != (d.Class == "dir")
	})
	if same := slices.DeleteFunc(slices.Clone(all), func(name string) bool { return doc.typeAt(name, d.Class) != typ }); len(same) > 0 {
		return same
	}
	return all
}

// standardNode matches the names that the kernel gives to nodes which lie straight in /dev.
var standardNode = regexp.MustCompile(`^(tty[A-Za-z]*\d+|(i2c-|rtc|watchdog|video|media|hidraw|gpiochip|uio|pps|ptp|tpm|tpmrm|hvc|iio:device)\d+|spidev\d+\.\d+|` +
	`rfkill|uinput|uhid|fuse|hwrng|watchdog|kvm|kmsg|mem|kmem|port|ppp|loop-control|(hw|vnd)?binder|ashmem|ion)$`)

// usualPath knows where the kernel and ueventd put a node, and the shared folders of /data.
func (doc *doctor) usualPath(d *Denial) []string {
	name := ""
	switch typ := d.targetType(); {
	case typ == runFile && d.Class == "dir" && d.Name == "/": // the top of its tmpfs
		name = "/run"
	case strings.Contains(d.Name, "/") || d.wants("create"):
	case d.Class == "blk_file" && typ == "block_device":
		name = "/dev/block/" + d.Name
	case d.Class == "chr_file" && standardNode.MatchString(d.Name):
		name = "/dev/" + d.Name
	case d.Class == "dir" && isGenericData(typ) && sharedDataFolder("/data/"+d.Name):
		name = "/data/" + d.Name
	case d.Class == "dir" && typ == varFile && sharedDataFolder("/data/var/"+d.Name):
		name = "/data/var/" + d.Name
	case d.Class == "chr_file" && typ == "device", d.Class == "sock_file" && typ == "socket_device":
		// A line of file_contexts that is meant for it says where it lies.
		there := map[string]string{"chr_file": "/dev/", "sock_file": "/dev/socket/"}[d.Class] + d.Name
		if own := doc.typeAt(there, d.Class); own != "" && !isGeneric(own) {
			name = there
		}
	}
	if d.assumed = name != ""; d.assumed {
		return []string{name}
	}
	return nil
}

// Locate finds files by their inodes on a device, whose shell runs a command for it. Only numbers from the log go into that.
func Locate(nodes []Node, run func(command string) (string, error)) (map[Node][]string, error) {
	const most = 200 // so that the command fits a packet of adb
	var tests []string
	for _, n := range nodes {
		if len(tests) < most {
			tests = appendNew(tests, "-inum "+n.Inode)
		}
	}
	if tests == nil {
		return nil, nil
	}
	out, err := run(`find /data /run /dev /mnt /tmp /system /vendor /usr /opt /sys \( ` + strings.Join(tests, " -o ") + ` \) -exec stat -c '%i %n' {} + 2>/dev/null; true`)
	found := map[Node][]string{}
	for line := range strings.Lines(out) {
		if inode, name, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " "); path.IsAbs(name) {
			n := Node{path.Base(name), inode}
			found[n] = appendNew(found[n], name)
		}
	}
	return found, err
}
