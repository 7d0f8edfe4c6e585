package denials

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// isGeneric reports whether a type is what objects get for want of a label.
func isGeneric(typ string) bool {
	return slices.Contains([]string{
		"device", "block_device", "socket_device", "unlabeled", "sysfs", "proc", "debugfs",
		"system_data_file", "vendor_data_file", "default_prop", "vendor_default_prop",
		"default_android_service", "default_android_hwservice", "default_android_vndservice",
	}, typ)
}

func fileType(class string) label.Type {
	return map[string]label.Type{
		"file": label.File, "dir": label.Dir, "chr_file": label.Char, "blk_file": label.Block,
		"lnk_file": label.Symlink, "sock_file": label.Socket, "fifo_file": label.FIFO,
	}[class]
}

// wrongLabel explains an object whose label is not the one that the tree gives it.
func (doc *doctor) wrongLabel(d *Denial) bool {
	name, actual := d.realPath(), d.targetType()
	if doc.Files == nil || name == "" || under(name, "/proc") || hasCategories(d.Target) {
		return false
	}
	rules := doc.Files.Matches(name, fileType(d.Class))
	if len(rules) == 0 || rules[0].Context == label.None {
		return false
	}
	want := binpolicy.TypeOf(rules[0].Context)
	// A specific label in place of a generic one comes from a type_transition
	// or a genfscon, and a mount point has the label of what is mounted on it.
	if want == actual || doc.Policy != nil && doc.Policy.Is(actual, want) ||
		actual != "unlabeled" && (isGeneric(want) || want == "rootfs" || want == "tmpfs") ||
		doc.Policy != nil && doc.Policy.Is(actual, "fs_type") && !isGeneric(actual) && actual != "rootfs" {
		return false
	}
	g, fresh := doc.group(d, WrongLabel, name, "%s is labelled %s, but %s says %s.", d.object(), actual, rules[0].Pos, want)
	if fresh {
		g.note("Add no rule for %s. If the log is newer than that line, the file was made or moved without its label: "+
			"run restorecon on it, from an rc file if that recurs, or rebuild the partition if it is read-only.", actual)
	}
	if doc.Policy != nil && slices.ContainsFunc(d.Permissions, func(p string) bool { return !doc.Policy.Allows(d.domain(), want, d.Class, p) }) {
		g.note("%s would be denied with the right label too, so expect another denial.", d.domain())
	}
	return true
}

// needsLabel explains access to an object that has only a generic type. A rule
// on that type would open every such object.
func (doc *doctor) needsLabel(d *Denial) bool {
	generic := d.targetType()
	if !isGeneric(generic) || d.baseName() == "" {
		return false
	}
	switch {
	case strings.HasSuffix(d.Class, "service_manager"):
		doc.labelService(d)
	case !d.onFile() || strings.HasSuffix(generic, "_prop") || d.wants("relabelfrom", "relabelto", "mounton"):
		return false
	case generic == "unlabeled":
		doc.labelUnlabeled(d)
	case strings.HasSuffix(generic, "_data_file"):
		return doc.labelData(d)
	case d.Class == "dir" || d.Class == "lnk_file":
		return false // the folders and links of /dev, /sys and /proc are common ground
	case strings.HasSuffix(generic, "device"):
		doc.labelDevice(d)
	default:
		doc.labelKernelFile(d)
	}
	return true
}

func (doc *doctor) ownLabel(d *Denial, subject, shown string) (*Diagnosis, bool) {
	return doc.group(d, NeedsLabel, d.targetType()+" "+subject,
		"%s needs a label of its own: a rule on the generic type %s would cover everything else that has it.", shown, d.targetType())
}

// creator returns the denial in which the log shows d's object being created.
func (doc *doctor) creator(d *Denial) *Denial {
	if doc.creators == nil {
		doc.creators = map[[3]string]*Denial{}
		for _, c := range doc.log.Denials {
			if c.wants("create") {
				doc.creators[[3]string{c.Target, c.Class, c.Name}] = c
			}
		}
	}
	return doc.creators[[3]string{d.Target, d.Class, d.baseName()}]
}

func (doc *doctor) labelDevice(d *Denial) {
	name, dir := d.realPath(), map[string]string{"block_device": "/dev/block", "socket_device": "/dev/socket"}[d.targetType()]
	guessed := name == ""
	if guessed {
		name = path.Join(cmp.Or(dir, "/dev"), path.Base(d.baseName()))
	}
	stem, suffix, attribute := path.Base(name), "_device", "dev_type"
	switch d.Class {
	case "blk_file":
		suffix = "_block_device"
	case "sock_file":
		suffix, attribute = "_socket", "file_type"
	}
	creator := doc.creator(d)
	if creator != nil {
		stem = creator.domain() + "_" + Symbol(stem)
	}
	typ := doc.newType(name, stem, suffix)
	g, fresh := doc.ownLabel(d, name, printable(name))
	if fresh {
		doc.declare(g, "device.te", typ, attribute)
		if creator != nil && !notSymbol(creator.Name) {
			g.add(creator.domain()+".te", fmt.Sprintf("type_transition %s %s:%s %s \"%s\";", creator.domain(), d.targetType(), d.Class, typ, creator.Name))
			g.note("%s creates it, so its label comes from a type_transition.", creator.domain())
		} else if labelPath(g, d, name, "", typ); guessed {
			g.note("The log has only the name; correct the path if the node is in a subfolder.")
		}
	}
	doc.allow(g, d, typ)
}

// labelKernelFile labels a file of sysfs, proc or debugfs, which genfscon does.
func (doc *doctor) labelKernelFile(d *Denial) {
	fs := d.targetType()
	mount := map[string]string{"sysfs": "/sys", "proc": "/proc", "debugfs": "/sys/kernel/debug"}[fs]
	typ := doc.newType(d.object(), fs+"_"+d.baseName(), "")
	g, fresh := doc.ownLabel(d, d.object(), d.object())
	if fresh {
		doc.declare(g, "file.te", typ, "fs_type", fs+"_type")
		inside, known := strings.CutPrefix(d.realPath(), mount+"/")
		switch {
		case known && !strings.ContainsFunc(inside, func(r rune) bool { return r != '/' && notSymbol(string(r)) }):
			g.add("genfs_contexts", fmt.Sprintf("genfscon %s /%s %s", fs, inside, objectContext(typ)))
		case known && fs != "proc": // genfscon cannot spell every name
			labelPath(g, d, d.realPath(), "", typ)
		default:
			g.add("genfs_contexts", fmt.Sprintf("# genfscon %s /PATH/%s %s", fs, Pattern(d.baseName()), objectContext(typ)))
			notePathUnknown(g, d)
		}
	}
	doc.allow(g, d, typ)
}

// labelData gives a daemon's files in /data a type of their own.
func (doc *doctor) labelData(d *Denial) bool {
	// These domains keep the generic files, and others may look at them.
	if slices.Contains([]string{"init", "vendor_init", "system_server", "installd", "vold"}, d.domain()) ||
		!d.writes() && (d.Class == "dir" || d.Class == "lnk_file" || !d.wants("read", "open")) {
		return false
	}
	name, tail := d.realPath(), "(/.*)?"
	if dir := path.Dir(name); name != "" && d.Class != "dir" && !sharedDataFolder(dir) {
		name = dir
	} else if d.Class != "dir" {
		tail = ""
	}
	typ := doc.newType(d.domain(), d.domain(), "_data_file")
	g, fresh := doc.ownLabel(d, d.domain(), "The data of "+d.domain())
	if fresh {
		attributes := []string{"file_type", "data_file_type"}
		if d.targetType() == "system_data_file" {
			attributes = append(attributes, "core_data_file_type")
		}
		doc.declare(g, "file.te", typ, attributes...)
		g.note("Have an rc file make the folder, with mkdir under \"on post-fs-data\"; what is created in it then gets its label.")
	}
	if d.Class == "dir" && (sharedDataFolder(name) || name == "" && (d.wants("add_name", "remove_name") || sharedDataFolder(path.Join("/data", d.Name)))) {
		if !d.wants("add_name", "remove_name") {
			g.note("%s writes straight into a shared folder: move its files to one of their own.", d.domain())
		}
	} else {
		labelPath(g, d, name, tail, typ)
	}
	doc.allow(g, d, typ)
	return true
}

func sharedDataFolder(dir string) bool {
	return slices.Contains([]string{"/data", "/data/vendor", "/data/misc", "/data/system", "/data/local"}, dir)
}

func (doc *doctor) labelUnlabeled(d *Denial) {
	typ := doc.newType(d.object(), d.baseName(), "_file")
	g, fresh := doc.ownLabel(d, d.object(), d.object())
	if fresh {
		tail := ""
		if d.Class == "dir" {
			tail = "(/.*)?"
		}
		doc.declare(g, "file.te", typ, "file_type")
		labelPath(g, d, d.realPath(), tail, typ)
		if d.rawTarget != "" {
			g.note("On disk it is %s, which the policy does not define.", printable(d.rawTarget))
		}
		g.note("Then label it: build its partition with file_contexts, run restorecon_recursive from an rc file once it is mounted, " +
			"or, if it is read-only or cannot hold labels, mount it with context= in the fstab.")
	}
	doc.allow(g, d, typ)
}

func (doc *doctor) labelService(d *Denial) {
	kind := strings.TrimPrefix(d.targetType(), "default_android_")
	typ := doc.newType(d.Name, d.Name[strings.LastIndexAny(d.Name, ".:")+1:], "_"+kind)
	g, fresh := doc.ownLabel(d, d.Name, "The service "+d.object())
	if fresh {
		doc.declare(g, kind+".te", typ, kind+"_manager_type")
		if !notSymbol(strings.NewReplacer(":", "", "/", "", "@", "").Replace(d.Name)) {
			g.add(kind+"_contexts", d.Name+" "+objectContext(typ))
		}
	}
	doc.allow(g, d, typ)
}
