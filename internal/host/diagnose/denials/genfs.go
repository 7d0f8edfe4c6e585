package denials

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
)

// classTypes are Android's types for the folders of a class of devices, wherever in /sys they are.
var classTypes = map[string]string{
	"power_supply": "sysfs_batteryinfo", "wakeup": "sysfs_wakeup", "leds": "sysfs_leds", "net": "sysfs_net",
	"rtc": "sysfs_rtc", "extcon": "sysfs_extcon", "thermal": "sysfs_thermal", "uio": "sysfs_uio",
}

var (
	// scaffolding matches the folders of /sys that say where a device is, and not what it is.
	scaffolding = regexp.MustCompile(`^(devices|platform|virtual|system|class|bus|module|parameters|kernel|drivers?|power|soc|i2c|spi|usb|pci|)$|[^a-z_]`)
	// spellable matches a path that m4 and checkpolicy pass on as it is.
	spellable = regexp.MustCompile(`^[\w/.,:@+=-]+$`)
	// androidDomain matches domains that only Android's own policy has.
	androidDomain = regexp.MustCompile(`^(hal_\w+|healthd|charger|netd|system_server|system_suspend)$`)
)

func withoutNumber(name string) string { return strings.TrimRight(name, "0123456789") }

// sysfsType finds a folder on the way to a file for whose kind the policy has a type.
func (doc *doctor) sysfsType(d *Denial, inside string) (dir, typ string) {
	for dir = inside; dir != "/"; dir = path.Dir(dir) {
		kind := withoutNumber(path.Base(dir))
		if scaffolding.MatchString(kind) || dir == inside && d.Class != "dir" {
			continue
		}
		// A new rule on the type would give each of several domains the devices of the others.
		if typ = doc.typeOfKind(d, kind); typ == "" || doc.isShared("kind "+kind) && !doc.mayAlready(d, typ) && !androidDomain.MatchString(d.domain()) {
			continue
		}
		// Of .../wakeup/wakeup12 and .../rtc/rtc0, the outer folder keeps its name from boot to boot.
		if path.Base(path.Dir(dir)) == kind {
			dir = path.Dir(dir)
		}
		return dir, typ
	}
	return "", ""
}

// typeOfKind returns the type that the policy's own genfscon lines give to folders of some name.
func (doc *doctor) typeOfKind(d *Denial, kind string) string {
	usual := classTypes[kind]
	if doc.Policy == nil {
		if androidDomain.MatchString(d.domain()) || slices.Contains([]string{"leds", "net", "thermal"}, kind) {
			return usual
		}
		return ""
	}
	const ofClass = 2
	votes := map[string]int{}
	if doc.Policy.HasType(usual) {
		votes[usual] = ofClass
	}
	for _, g := range doc.Policy.AllGenfs("sysfs") {
		if typ := binpolicy.TypeOf(g.Context); withoutNumber(path.Base(g.Prefix)) == kind && !isGeneric(typ) {
			if votes[typ]++; g.Prefix == "/class/"+kind {
				votes[typ] += ofClass
			}
		}
	}
	types := slices.SortedFunc(maps.Keys(votes), func(a, b string) int { return cmp.Or(votes[b]-votes[a], cmp.Compare(a, b)) })
	// The type that others of the kind have, unless only another is open to the domain.
	if i := slices.IndexFunc(types, func(typ string) bool { return doc.mayAlready(d, typ) && 2*votes[typ] >= votes[types[0]] }); i >= 0 {
		return types[i]
	}
	if len(types) == 0 || votes[types[0]] < ofClass || forbids(doc.assertions, d.domain(), types[0], d.Class, d.Permissions...) {
		return ""
	}
	return types[0]
}

// sharesFolder reports whether one domain alone uses several files of a device's folder, which then gets the label.
func (doc *doctor) sharesFolder(dir string) bool {
	if doc.siblings == nil {
		doc.siblings = map[string]int{}
		seen := map[string]bool{}
		for _, d := range doc.log.Denials {
			if name := d.realPath(); d.Class == "file" && isGeneric(d.targetType()) && !seen[name] {
				seen[name] = true
				doc.siblings[path.Dir(name)]++
			}
		}
	}
	common := []string{"/sys/kernel/debug", "/sys/devices/platform", "/sys/devices/virtual", "/sys/devices/system/cpu"}
	return doc.siblings[dir] > 1 && !doc.isShared(dir) && strings.Count(dir, "/") >= 3 && !under(dir, "/proc/sys") && !slices.Contains(common, dir)
}

// labelKernelFile labels a file of sysfs, proc or debugfs, which genfscon does.
func (doc *doctor) labelKernelFile(d *Denial) bool {
	fs, name := d.targetType(), d.realPath()
	k, known := treepolicy.InKernel(name)
	known = known && k.FS == fs && !k.OfProcess
	var inside, typ string
	if known && fs == "sysfs" {
		inside, typ = doc.sysfsType(d, k.Inside)
	}
	isFile := d.Class != "dir" && d.Class != "lnk_file"
	switch {
	case typ != "":
	case known && d.Class != "dir" && doc.sharesFolder(path.Dir(name)):
		inside = path.Dir(k.Inside)
	case known && (isFile || doc.sharesFolder(name)):
		inside = k.Inside
	case !isFile:
		return false // the other folders and links are common ground
	default:
		typ = doc.newType(d.object(), fs+"_"+d.baseName(), "")
		g, _ := doc.ownLabel(d, d.object(), d.object())
		doc.declareFor(g, d, "file.te", typ, "fs_type "+fs+"_type")
		g.offerSketch(d, "genfs_contexts", fmt.Sprintf("# genfscon %s /PATH/%s %s", fs, Pattern(d.baseName()), objectContext(typ)))
		doc.allow(g, d, typ)
		return true
	}
	whole := strings.TrimSuffix(name, k.Inside) + inside
	var g *Diagnosis
	if typ != "" {
		g, _ = doc.knownLabel(d, whole, printable.Quote(whole), typ)
	} else {
		stem := path.Base(inside)
		if stem == "parameters" {
			stem = path.Base(path.Dir(inside))
		}
		typ = doc.newType(inside, fs+"_"+stem, "")
		var fresh bool
		if g, fresh = doc.ownLabel(d, inside, printable.Quote(whole)); fresh {
			doc.declareFor(g, d, "file.te", typ, "fs_type "+fs+"_type")
		}
	}
	switch {
	case spellable.MatchString(inside):
		g.add("genfs_contexts", fmt.Sprintf("genfscon %s %s %s", fs, inside, objectContext(typ)))
		g.wantLabel(d, whole, typ)
	case k.Relabelled:
		labelPath(g, d, whole, "(/.*)?", typ)
	default: // genfscon takes any beginning of a path
		prefix := inside[:strings.IndexFunc(inside, func(r rune) bool { return !spellable.MatchString(string(r)) })]
		if strings.HasSuffix(prefix, "/") {
			g.warn("No line can label %s: genfscon cannot spell its name.", printable.Quote(whole))
			return true
		}
		g.add("genfs_contexts", fmt.Sprintf("genfscon %s %s %s", fs, prefix, objectContext(typ)))
		g.wantLabel(d, whole, typ)
	}
	if doc.Policy == nil && !doc.taken[typ] && androidDomain.MatchString(d.domain()) {
		g.note("Android's policy has that type, with the rules for its own domains; --root tells whether more are needed.")
		return true
	}
	if whole != name {
		g.grant(d.domain(), typ, "dir").also("search")
	}
	doc.allow(g, d, typ)
	return true
}
