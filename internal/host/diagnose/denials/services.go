package denials

import (
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/pkg/source"
)

// contextLines returns the words of each line of the tree's KIND_contexts.
func (doc *doctor) contextLines(kind string) (lines [][]string) {
	if doc.Root == nil {
		return nil
	}
	for _, file := range append(doc.Root.ContextFiles(kind+"_contexts"), "/vendor/etc/selinux/"+kind+"_contexts") {
		text, _ := doc.Root.ReadText(file) // seinit check says what is wrong with it
		for _, line := range source.Lines(file, text) {
			lines = append(lines, source.AppendFields(nil, line))
		}
	}
	return lines
}

// serviceType returns the type that the tree gives a binder service, or else
// another instance of its interface. kind is "service", "hwservice" or "vndservice".
func (doc *doctor) serviceType(kind, name string) (typ string, exact bool) {
	iface, _, _ := strings.Cut(name, "/")
	for _, words := range doc.contextLines(kind) {
		if len(words) == 2 && words[0] == name {
			return binpolicy.TypeOf(words[1]), true
		}
		if len(words) == 2 && strings.HasPrefix(words[0], iface+"/") && strings.Contains(iface, ".I") {
			typ = binpolicy.TypeOf(words[1])
		}
	}
	return typ, false
}

// serviceStem makes "lamp" of "vendor.acme.lamp.ILamp/default".
func serviceStem(name string) string {
	name, _, _ = strings.Cut(name, "/")
	name = name[strings.LastIndexAny(name, ".:")+1:]
	if len(name) > 2 && name[0] == 'I' && 'A' <= name[1] && name[1] <= 'Z' {
		return name[1:]
	}
	return name
}

func (doc *doctor) labelService(d *Denial) {
	kind := strings.TrimPrefix(d.targetType(), "default_android_")
	typ, exact := doc.serviceType(kind, d.Name)
	var g *Diagnosis
	var fresh bool
	switch {
	case exact && !isGeneric(typ):
		g, _ = doc.group(d, WrongLabel, d.Name, "The service %s was %s, but the tree's %s_contexts say %s.", d.object(), d.targetType(), kind, typ)
		g.note("The log is older than the tree, or the device has other context files.")
		return
	case typ != "" && !isGeneric(typ):
		g, fresh = doc.knownLabel(d, d.Name, "The service "+d.object(), typ)
	default:
		typ = doc.newType(d.Name, serviceStem(d.Name), "_"+kind)
		if g, fresh = doc.ownLabel(d, d.Name, "The service "+d.object()); fresh {
			// What the vendor may serve is a vendor_service up to Android 12, and a hal_service_type since.
			plain := kind + "_manager_type"
			choices := []string{plain, plain + " vendor_service hal_service_type", plain + " protected_hwservice"}
			if doc.Policy != nil && kind == "service" && !doc.Policy.Is(d.domain(), "coredomain") && d.wants("add") {
				choices = choices[1:]
			}
			doc.declareFor(g, d, kind+".te", typ, choices...)
		}
	}
	if fresh && !notSymbol(strings.NewReplacer(":", "", "/", "", "@", "").Replace(d.Name)) {
		g.add(kind+"_contexts", d.Name+" "+objectContext(typ))
	}
	doc.allow(g, d, typ)
	if d.wants("add") && !doc.mayAlready(d, typ) {
		g.grant(d.domain(), typ, d.Class).also("find")
		if kind == "hwservice" && doc.Policy != nil && doc.Policy.HasType("hidl_base_hwservice") {
			g.grant(d.domain(), "hidl_base_hwservice", d.Class).extras = []string{"add"}
		}
	}
}
