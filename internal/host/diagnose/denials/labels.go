package denials

import (
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// The types of /run and /var, on an image with whole packages.
const (
	runFile = "run_file"
	varFile = "var_file"
)

// isGenericData reports whether a type is what a daemon's files get for want of a label.
func isGenericData(typ string) bool {
	return slices.Contains([]string{"system_data_file", "vendor_data_file", runFile, varFile}, typ)
}

// isGeneric reports whether a type is what objects get for want of a label.
func isGeneric(typ string) bool {
	return isGenericData(typ) || slices.Contains([]string{
		"device", "block_device", "socket_device", "unlabeled", "sysfs", "proc", "debugfs", "default_prop", "vendor_default_prop",
		"default_android_service", "default_android_hwservice", "default_android_vndservice",
	}, typ)
}

// typeAt returns the type that the tree gives a file, or "".
func (doc *doctor) typeAt(name, class string) string {
	return binpolicy.TypeOf(treepolicy.LabelOf(doc.Policy, doc.Files, name, treepolicy.FileType(class)).Context)
}

// wrongLabel explains an object whose label is not the one that the tree gives it.
func (doc *doctor) wrongLabel(d *Denial) bool {
	name, actual := d.realPath(), d.targetType()
	if name == "" || hasCategories(d.Target) {
		return false
	}
	l := treepolicy.LabelOf(doc.Policy, doc.Files, name, treepolicy.FileType(d.Class))
	want := binpolicy.TypeOf(l.Context)
	// A specific label in place of a generic one comes from a type_transition
	// or a genfscon, and a mount point has the label of what is mounted on it.
	if want == "" || want == actual || doc.Policy != nil && doc.Policy.Is(actual, want) || isGeneric(want) || want == "rootfs" || want == "tmpfs" ||
		doc.Policy != nil && doc.Policy.Is(actual, "fs_type") && !isGeneric(actual) && actual != "rootfs" || l.Genfs != "" && !isGeneric(actual) {
		return false
	}
	place, remedy := "the policy's genfscon", "The device runs an older policy."
	if l.Genfs == "" {
		place = doc.Files.Matches(name, treepolicy.FileType(d.Class))[0].Pos.String()
		remedy = "If the log is newer than that line, the file was made or moved without its label: " +
			"run restorecon on it, from an rc file if that recurs, or rebuild the partition if it is read-only."
	}
	g, _ := doc.group(d, WrongLabel, place+l.Genfs+" "+actual, "%s is labelled %s, but %s says %s.", printable.Quote(name), actual, place, want)
	g.note("Add no rule for %s. %s", actual, remedy)
	if d.assumed {
		g.note("The log has only the name. If the node is in a subfolder, it needs a line in file_contexts for that path.")
	}
	if doc.Policy == nil {
		return true
	}
	// With a transition, the program is no longer run without one.
	if _, enters := doc.Policy.Transition(d.domain(), want, "process", ""); enters && d.wants("execute", "execute_no_trans") {
		return true
	}
	switch {
	case doc.mayAlready(d, want):
	case runsInInit(d):
		g.note("%s leads to no domain either: it needs init_daemon_domain, or the service a seclabel.", want)
	default:
		g.note("%s would be denied with the right label too.", d.domain())
		doc.allow(g, d, want)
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
	case !d.onFile() || strings.HasSuffix(generic, "_prop") || d.wants("relabelfrom", "relabelto", "mounton") || generic == "unlabeled":
		return false
	case isGenericData(generic):
		return doc.labelData(d)
	case !strings.HasSuffix(generic, "device"):
		return doc.labelKernelFile(d)
	case d.Class == "dir" || d.Class == "lnk_file":
		return false // the folders and links of /dev are common ground
	default:
		doc.labelDevice(d)
	}
	return true
}

func (doc *doctor) ownLabel(d *Denial, subject, shown string) (*Diagnosis, bool) {
	generic := ""
	if isGeneric(d.targetType()) {
		generic = "generic "
	}
	return doc.group(d, NeedsLabel, d.targetType()+" "+subject,
		"%s needs a label of its own: a rule on the %stype %s would cover everything else that has it.", shown, generic, d.targetType())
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

// knownLabel opens the diagnosis for an object that lacks a type which the policy has for its kind.
func (doc *doctor) knownLabel(d *Denial, subject, shown, typ string) (*Diagnosis, bool) {
	return doc.group(d, NeedsLabel, d.targetType()+" "+subject, "%s has the generic type %s, where its kind has %s.", shown, d.targetType(), typ)
}

// sharedNode explains access to one node of a type that covers many, such as a USB serial port among all terminals.
func (doc *doctor) sharedNode(d *Denial) bool {
	name, typ := d.realPath(), d.targetType()
	// A node in a subfolder, such as /dev/input/event3, may be another device at the next boot.
	if d.Class != "chr_file" || path.Dir(name) != "/dev" || withoutNumber(name) == name || keepsData(d.domain()) || d.domain() == "shell" {
		return false
	}
	if doc.Policy == nil || doc.Files == nil {
		if typ != "serial_device" && typ != "tty_device" {
			return false
		}
	} else if rules := doc.Files.Matches(name, label.Char); len(rules) == 0 || rules[0].Literal || !isPlatformRule(rules[0]) ||
		doc.Policy.Allows(d.domain(), typ, d.Class, "open") || typ != "serial_device" && typ != "tty_device" && doc.isUsed(typ, d.Class, "", "open") {
		return false // it is the only one, or the product's own choice, or another daemon would lose it
	}
	doc.labelDevice(d)
	return true
}

func isPlatformRule(r label.Rule) bool {
	return strings.HasPrefix(path.Base(r.File), "plat_") || path.Base(r.File) == "file_contexts"
}

// deviceType returns a type that the tree has for such a node, or "": that of
// a node with another number, or one with its name that the domain may use.
func (doc *doctor) deviceType(d *Denial, name, suffix string) string {
	if doc.Policy == nil {
		return ""
	}
	stem := strings.TrimRight(name, "0123456789")
	for n := range 10 {
		// One partition is not like the next, and ports serve different ends.
		if typ := doc.typeAt(stem+strconv.Itoa(n), d.Class); d.Class == "chr_file" && !isGeneric(typ) && doc.mayAlready(d, typ) {
			return typ
		}
	}
	for _, typ := range []string{Symbol(path.Base(name)) + suffix, Symbol(path.Base(stem)) + suffix} {
		if !isGeneric(typ) && doc.mayAlready(d, typ) {
			return typ
		}
	}
	return ""
}

// noteOwnDevices names the types that a domain may use and most others may not.
// Only a person can tell whether a node is one of those.
func (doc *doctor) noteOwnDevices(g *Diagnosis, d *Denial) {
	if doc.Policy == nil {
		return
	}
	types := slices.DeleteFunc(doc.Policy.Members("dev_type"), func(typ string) bool {
		return isGeneric(typ) || !doc.mayAlready(d, typ) || doc.Policy.Allows("domain", typ, d.Class, d.Permissions[0])
	})
	if len(types) > 0 && len(types) <= 8 {
		g.note("%s may already use %s. If the node is such a one, give it that label, and add nothing else.", d.domain(), strings.Join(types, ", "))
	}
}

func (doc *doctor) labelDevice(d *Denial) {
	name := d.realPath()
	if name == "" {
		name = path.Base(d.baseName())
	}
	// A type of its own would only hide what these are.
	if d.Class == "blk_file" && systemDisk.MatchString(path.Base(name)) && !d.onlyWants("getattr") &&
		!isDiskKeeper(d.domain()) && d.domain() != "fsck" && d.domain() != "init" ||
		slices.Contains([]string{"/dev/mem", "/dev/kmem", "/dev/port"}, name) {
		g, _ := doc.group(d, Dangerous, name, "%s is the system's own disk or memory.", printable.Quote(name))
		g.warn("No rule is proposed: raw access to it goes round every label. Use the files on it, a partition of %s's own, or a driver.", d.domain())
		return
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
	if _, named := doc.newTypes[name+" "+suffix]; !named && creator == nil && !doc.isShared(name) && d.realPath() != "" && isGeneric(d.targetType()) {
		if known := doc.deviceType(d, name, suffix); known != "" {
			g, _ := doc.knownLabel(d, name, printable.Quote(name), known)
			labelPath(g, d, name, "", known)
			doc.allow(g, d, known)
			doc.newTypes[name+" "+suffix] = known
			return
		}
	}
	typ := doc.newType(name, stem, suffix)
	g, fresh := doc.ownLabel(d, name, printable.Quote(name))
	if fresh {
		doc.declareFor(g, d, "device.te", typ, attribute)
		doc.noteOwnDevices(g, d)
		if creator != nil && !notSymbol(creator.Name) {
			g.nameTransition(creator.domain(), d.targetType(), d.Class, typ, creator.Name)
			g.note("%s creates it, so its label comes from a type_transition.", creator.domain())
		} else if labelPath(g, d, d.realPath(), "", typ); d.assumed {
			g.note("The log has only the name; correct the path if the node is in a subfolder.")
		}
	}
	doc.allow(g, d, typ)
}
