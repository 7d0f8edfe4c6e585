package denials

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
)

// property answers with the macros for the property service: its socket, the
// right to set a property, and the right to read one.
func (doc *doctor) property(d *Denial) bool {
	domain, typ := d.domain(), d.targetType()
	switch {
	case d.Class == "property_service":
		doc.setProperty(d)
	case d.Class == "file" && strings.HasSuffix(typ, "_prop") && d.onlyWants("open", "read", "getattr", "map"):
		g, _ := doc.group(d, PropertyAccess, "get "+domain+" "+typ, "%s may not read the properties of type %s.", domain, typ)
		doc.answer(g, d, typ, "get_prop("+domain+", "+typ+")")
		if isGeneric(typ) {
			g.note("That type covers every property without an entry. If the one wanted is yours, give it an entry in property_contexts instead.")
		}
	case d.Class == "sock_file" && typ == "property_socket" && d.wants("write"),
		d.wants("connectto") && strings.HasPrefix(d.Path, "/dev/socket/property_service"):
		g, _ := doc.group(d, PropertyAccess, "socket "+domain, "%s may not reach the property service.", domain)
		doc.answer(g, d, typ, "unix_socket_connect("+domain+", property, init)")
		g.note("set_prop(%s, TYPE) includes this and lets it set the properties of TYPE. The denial that follows this one names the property.", domain)
	default:
		return false
	}
	return true
}

// mergePropertySockets drops the proposal for a domain's way to the property
// service where a set_prop, which includes it, is proposed too.
func (doc *doctor) mergePropertySockets() {
	merged := map[*Diagnosis]bool{}
	for _, g := range doc.found {
		if len(g.Denials) == 0 {
			continue
		}
		domain := g.Denials[0].domain()
		socket := doc.byKey[string(PropertyAccess)+" socket "+domain]
		sets := func(f Fix) bool {
			return slices.ContainsFunc(f.Lines, func(line string) bool { return strings.HasPrefix(line, "set_prop("+domain+",") })
		}
		if socket != nil && !merged[socket] && slices.ContainsFunc(g.Fixes, sets) {
			g.Denials, merged[socket] = append(g.Denials, socket.Denials...), true
		}
	}
	doc.found = slices.DeleteFunc(doc.found, func(g *Diagnosis) bool { return merged[g] })
}

// answer proposes a macro that must allow d, once its object has the type target.
func (doc *doctor) answer(g *Diagnosis, d *Denial, target, line string) {
	if doc.macro(g, d.domain(), line) {
		g.wantAll(d, target)
	}
}

// anyService are the types that stand for an action on every service without a type of its own.
var anyService = strings.Fields(`ctl_default_prop ctl_start_prop ctl_stop_prop ctl_restart_prop ctl_sigstop_prop
	ctl_interface_start_prop ctl_interface_stop_prop ctl_interface_restart_prop`)

func (doc *doctor) setProperty(d *Denial) *Diagnosis {
	domain, typ := d.domain(), d.targetType()
	if context := doc.propertyContext(d.Name); context != "" && d.Name != "" && !strings.HasPrefix(d.Name, "ctl.") {
		if want := binpolicy.TypeOf(context); want != typ && !isGeneric(want) {
			g, _ := doc.group(d, WrongLabel, d.Name, "The property %s was %s, but the tree's property_contexts say %s.", d.object(), typ, want)
			g.note("The log is older than the tree, or the device has other context files.")
			return g
		}
	}
	var g *Diagnosis
	if name := strings.NewReplacer("$", "_", "@", "_", ":", "_").Replace(d.Name); !notSymbol(name) && (isGeneric(typ) || slices.Contains(anyService, typ)) {
		// A prefix would also cover the services with longer names, or what another domain sets.
		entry, match := propertyEntry(d.Name), ""
		if strings.HasPrefix(d.Name, "ctl.") || doc.isShared("set "+entry) || entry == d.Name {
			entry, match = d.Name, " exact"
		}
		typ = doc.newType(entry, strings.TrimPrefix(strings.TrimPrefix(entry, "persist."), "ro."), "_prop")
		var fresh bool
		if g, fresh = doc.ownLabel(d, entry, "The property "+d.Name); fresh {
			doc.declareFor(g, d, "property.te", typ,
				"property_type vendor_property_type vendor_public_property_type", "property_type system_property_type system_public_property_type")
			g.add("property_contexts", entry+" "+objectContext(typ)+match)
			if !strings.HasPrefix(entry, "ctl.") {
				g.note("Each domain that reads it needs get_prop(DOMAIN, %s).", typ)
			}
		}
	} else {
		g, _ = doc.group(d, PropertyAccess, "set "+domain+" "+typ, "%s may not set the properties of type %s.", domain, typ)
	}
	doc.answer(g, d, typ, "set_prop("+domain+", "+typ+")")
	return g
}

// propertyEntry returns the prefix that covers a property and its siblings: up
// to the first part of the name that is not a namespace shared by many.
func propertyEntry(name string) string {
	parts := strings.Split(name, ".")
	shared := []string{"ro", "persist", "vendor", "odm", "sys", "debug", "hw", "hardware", "config", "service", "init", "net", "dev"}
	for i, part := range parts[:len(parts)-1] {
		if parts[0] != "ctl" && !slices.Contains(shared, part) {
			return strings.Join(parts[:i+1], ".") + "."
		}
	}
	return name
}

// namedSocket answers a connection to a daemon's socket with the macro that
// also covers the socket's file, if that has a type to go with it.
func (doc *doctor) namedSocket(d *Denial) bool {
	name := path.Base(d.Path)
	if !d.wants("connectto") || path.Dir(d.Path) != "/dev/socket" || doc.Policy == nil || !doc.Policy.HasType(name+"_socket") {
		return false
	}
	domain, server := d.domain(), d.targetType()
	g, _ := doc.group(d, MissingRule, domain+" "+d.Path, "No rule lets %s connect to %s at %s.", domain, server, d.object())
	doc.answer(g, d, server, "unix_socket_connect("+domain+", "+name+", "+server+")")
	return true
}
