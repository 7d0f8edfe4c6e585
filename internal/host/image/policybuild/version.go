package policybuild

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
)

// cilFiles is a split policy.
type cilFiles struct {
	platform []byte // plat_sepolicy.cil
	mapping  []byte // mapping/VERSION.cil: which of today's types each versioned attribute means
	public   []byte // plat_pub_versioned.cil: what the vendor was built against
	vendor   []byte // vendor_sepolicy.cil

	older map[string][]byte // the rest of mapping/, by name
}

// splitPolicy separates the vendor's statements from the public ones that they
// were compiled with, and makes both name public types by versioned attributes.
func splitPolicy(public, platform, vendor []node, version string) cilFiles {
	v := versioner{suffix: versionSuffix(version), public: map[string]bool{}}
	var versioned []node
	identity := mapping(public, version, nil)
	for _, n := range public {
		if n.at(0) == "type" {
			name, attribute := n.at(1), n.at(1)+v.suffix
			v.public[name] = true
			// Declared here too, the vendor's files still compile once a platform has dropped the type.
			versioned = append(versioned, words("typeattribute", attribute), words("roletype", "object_r", attribute))
		}
	}
	public, vendor = v.apply(public), v.apply(vendor)
	for _, n := range public {
		if n.isMark() || isRule(n.at(0)) || slices.Contains([]string{"type", "typeattribute", "typeattributeset"}, n.at(0)) {
			versioned = append(versioned, n)
		}
	}
	return cilFiles{
		platform: formatCIL(platform),
		mapping:  formatCIL(identity),
		public:   formatCIL(versioned),
		vendor:   formatCIL(subtract(vendor, public)),
	}
}

// isRule reports whether a statement starts with a source and a target type.
func isRule(keyword string) bool {
	switch strings.TrimSuffix(keyword, "x") {
	case "allow", "auditallow", "dontaudit", "neverallow", "typetransition", "typechange", "typemember", "rangetransition":
		return true
	}
	return false
}

type versioner struct {
	suffix string
	public map[string]bool
}

// apply versions the statements of one run of checkpolicy.
//
// For each set of types, such as { domain -init }, checkpolicy invents an
// attribute with a serial number. The numbers of two runs clash, so each such
// attribute is named after its contents instead.
func (v versioner) apply(statements []node) []node {
	generated := map[string]string{}
	rename := func(name string) string {
		if v.public[name] {
			return name + v.suffix
		}
		if renamed, ok := generated[name]; ok {
			return renamed
		}
		return name
	}
	for _, n := range statements {
		if n.at(0) == "typeattributeset" && isGenerated(n.at(1)) {
			sum := sha256.Sum256(n.list[2].rename(rename).appendTo(nil))
			generated[n.at(1)] = fmt.Sprintf("%s%x%s", generatedPrefix, sum[:8], v.suffix)
		}
	}
	out := make([]node, len(statements))
	for i, n := range statements {
		out[i] = versionStatement(n, rename)
	}
	return out
}

const generatedPrefix = "base_typeattr_"

func isGenerated(name string) bool { return strings.HasPrefix(name, generatedPrefix) }

// versionStatement renames types where an attribute may stand for one. The
// result of a transition and the type in a context must stay real types.
func versionStatement(n node, rename func(string) string) node {
	n.list = slices.Clone(n.list)
	switch keyword := n.at(0); {
	case isRule(keyword), keyword == "typeattributeset", keyword == "typeattribute":
		for i := 1; i < min(3, len(n.list)); i++ {
			n.list[i] = n.list[i].rename(rename)
		}
	case keyword == "booleanif", keyword == "true", keyword == "false":
		for i, item := range n.list {
			if item.word == "" {
				n.list[i] = versionStatement(item, rename)
			}
		}
	}
	return n
}

// subtract returns what statements add to base.
func subtract(statements, base []node) (added []node) {
	known := map[string]bool{}
	for _, n := range base {
		known[n.String()] = true
		for _, member := range members(n) {
			known[n.at(1)+" "+member.word] = true
		}
	}
	for _, n := range statements {
		if n.isMark() {
			// Marks come in pairs round a neverallow. A pair round nothing goes.
			if last := len(added) - 1; strings.HasPrefix(n.word, ";;* lme") && last >= 0 && strings.HasPrefix(added[last].word, ";;* lmx") {
				added = added[:last]
				continue
			}
		} else if known[n.String()] {
			continue
		}
		if all := members(n); all != nil {
			own := slices.DeleteFunc(slices.Clone(all), func(m node) bool { return known[n.at(1)+" "+m.word] })
			if len(own) == 0 {
				continue
			}
			n = list(n.list[0], n.list[1], list(own...))
		}
		added = append(added, n)
	}
	return added
}

// members returns the types that a statement puts in a named attribute.
func members(n node) []node {
	if n.at(0) != "typeattributeset" || isGenerated(n.at(1)) {
		return nil
	}
	return n.list[2].list
}

// declaredTypes returns the names that a context may use.
func declaredTypes(units ...[]node) map[string]bool {
	types := map[string]bool{}
	for _, n := range slices.Concat(units...) {
		if n.at(0) == "type" || n.at(0) == "typealias" {
			types[n.at(1)] = true
		}
	}
	return types
}
