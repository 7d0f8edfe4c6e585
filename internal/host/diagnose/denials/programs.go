package denials

import (
	"slices"
	"strings"
)

func isGenericProgram(typ string) bool {
	return slices.Contains([]string{"system_file", "vendor_file", "rootfs", "unlabeled"}, typ)
}

// SharedProgram reports whether a type is that of a shell or a toolbox, which
// serves too many purposes to lead to one domain.
func SharedProgram(typ string) bool {
	return strings.HasSuffix(typ, "shell_exec") || strings.HasSuffix(typ, "toolbox_exec")
}

// needsDomain explains init running a program without leaving its own domain.
func (doc *doctor) needsDomain(d *Denial) bool {
	if d.Class != "file" || !d.wants("execute_no_trans") || d.domain() != "init" && d.domain() != "vendor_init" {
		return false
	}
	g, fresh := doc.group(d, NeedsDomain, d.object(),
		"%s needs a domain of its own: it has no transition, so it would run with all the rights of %s.", d.object(), d.domain())
	if !fresh {
		return true
	}
	exec := d.targetType()
	domain, labelled := strings.CutSuffix(exec, "_exec")
	if SharedProgram(exec) {
		g.note("%s is shared by many commands. Put the command in a script with a label of its own, or give the service a seclabel.", exec)
		return true
	}
	if !labelled {
		domain = doc.newType(d.object(), strings.TrimSuffix(d.baseName(), ".sh"), "")
		exec = domain + "_exec"
	}
	attributes := []string{"domain"}
	if !onVendor(d.Path) {
		attributes = append(attributes, "coredomain")
	}
	// With a label but no policy to ask, the domain is taken to exist.
	if !labelled || doc.Policy != nil {
		doc.declare(g, domain+".te", domain, attributes...)
		doc.declare(g, domain+".te", exec, "exec_type", partitionAttribute(d.Path), "file_type")
	}
	doc.macro(g, domain, "init_daemon_domain("+domain+")", need{"init", exec, "file", "execute"},
		need{"init", domain, "process", "transition"}, need{domain, exec, "file", "entrypoint"})
	if !labelled {
		labelPath(g, d, d.realPath(), "", exec)
	}
	return true
}

// mislabelledProgram explains a domain being entered through a file that has
// only its partition's generic label.
func (doc *doctor) mislabelledProgram(d *Denial) bool {
	if d.Class != "file" || !d.wants("entrypoint") || !isGenericProgram(d.targetType()) {
		return false
	}
	domain := d.domain()
	exec := domain + "_exec"
	var entrypoints []string
	if doc.Policy != nil {
		if entrypoints = doc.Policy.Entrypoints(domain); entrypoints != nil && !slices.Contains(entrypoints, exec) {
			exec = entrypoints[0]
		}
	}
	g, _ := doc.group(d, Mislabelled, domain+" "+d.object(),
		"%s is mislabelled: it is %s, and the way into the %s domain is %s.", d.object(), d.targetType(), domain, exec)
	if doc.Policy != nil && entrypoints == nil {
		doc.declare(g, domain+".te", exec, "exec_type", partitionAttribute(d.Path), "file_type")
		doc.macro(g, domain, "init_daemon_domain("+domain+")", need{"init", domain, "process", "transition"}, need{domain, exec, "file", "entrypoint"})
	}
	labelPath(g, d, d.realPath(), "", exec)
	g.note("The label that counts is that of the file itself, not of a symlink to it. An entrypoint rule on %s would make every such file a way in.", d.targetType())
	return true
}
