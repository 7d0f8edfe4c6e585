package denials

import (
	"cmp"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/printable"
)

// This file has the causes that leave a whole log full of denials.

// stuckInKernel returns a denial that shows PID 1 never to have left the domain kernel, or nil.
func stuckInKernel(denials []*Denial) (sign *Denial) {
	initRan := slices.ContainsFunc(denials, func(d *Denial) bool { return d.domain() == "init" })
	for _, d := range denials {
		if d.domain() != "kernel" {
			continue
		}
		isInit := d.pid == "1" || d.Command == "init"
		if d.Class == "file" && d.wants("execute", "execute_no_trans") && (d.baseName() == "init" || isInit && !initRan) {
			if d.baseName() == "init" {
				return d
			}
			sign = cmp.Or(sign, d)
		}
		// The first stage is rightly in that domain, but it starts no service and sets no property.
		secondStage := d.Class == "property_service" || d.Command == "ueventd" || d.pid != "1" && d.Command == "init" ||
			isInit && (d.Name == "property_service" || strings.HasSuffix(d.targetType(), "_prop") || d.wants("setexec", "setsockcreate", "transition"))
		if secondStage && !initRan && d.targetType() != "init" {
			sign = cmp.Or(sign, d)
		}
	}
	return sign
}

// kernelDomain explains all that follows from init staying in the kernel's domain.
func (doc *doctor) kernelDomain(d *Denial) bool {
	sign := doc.stuck
	if sign == nil || d.domain() != "kernel" && (d.targetType() != "kernel" || d.Class == "system" || d.Class == "security") {
		return false
	}
	isInit := sign.baseName() == "init"
	if isInit && sign.targetType() == "unlabeled" {
		g := doc.unlabelledGroup(sign)
		g.Denials = append(g.Denials, d)
		g.note("Init is on it, so PID 1 never left the domain kernel. Add no rule for kernel.")
		return true
	}
	g, fresh := doc.group(d, KernelDomain, "", "PID 1 never left the domain kernel, and all that it started runs there too.")
	if !fresh {
		return true
	}
	switch name := cmp.Or(sign.realPath(), "/system/bin/init"); {
	case !isInit:
		g.note("Look at init's label, with ls -Z /system/bin/init or /init: only init_exec leads into its domain.")
	case sign.targetType() == "init_exec":
		g.note("Init has its label, init_exec, so the policy lacks domain_auto_trans(kernel, init_exec, init), or its partition is mounted nosuid.")
	case doc.typeAt(name, "file") == "init_exec":
		g.note("%s is labelled %s, though the tree says init_exec: build its partition again, with that file_contexts.", printable.Quote(name), sign.targetType())
	default:
		g.note("Init's label is %s, and only init_exec leads into its domain. Remove any line that overrides it, and build the partition again.", sign.targetType())
		labelPath(g, sign, name, "", "init_exec")
	}
	g.note("Add no rule for kernel.")
	return true
}

// unlabelled explains files without a valid label, once for each file system.
func (doc *doctor) unlabelled(d *Denial) bool {
	if d.targetType() != "unlabeled" || !d.onFile() && d.Class != "filesystem" || d.wants("relabelfrom") {
		return false
	}
	if d.Class == "filesystem" {
		g, _ := doc.group(d, Unlabelled, "kind "+d.device, "The policy does not say how to label the kind of file system%s.", on(d.device))
		g.note("Add no rule for unlabeled. If that kind stores labels, add \"fs_use_xattr KIND u:object_r:labeledfs:s0;\" to fs_use; " +
			"if not, add \"genfscon KIND / u:object_r:TYPE:s0\" to genfs_contexts.")
		return true
	}
	g := doc.unlabelledGroup(d)
	g.Denials = append(g.Denials, d)
	if d.rawTarget != "" && len(g.Notes) < 6 {
		g.note("On disk a file is %s, which this policy does not define. If it should, declare that type instead.", printable.Quote(d.rawTarget))
	}
	// Relabelling does nothing for a mount point that file_contexts has no line for.
	if top := mountPoint(d.realPath()); top != "" && doc.typeAt(path.Join(top, "x"), "file") == "" {
		typ := doc.newType(top, path.Base(top), "_file")
		doc.declare(g, "file.te", typ, "file_type")
		labelPath(g, d, top, "(/.*)?", typ)
		doc.allow(g, d, typ)
	}
	return true
}

func on(device string) string {
	if device == "" {
		return ""
	}
	return " on " + printable.Quote(device)
}

func (doc *doctor) unlabelledGroup(d *Denial) *Diagnosis {
	g, _ := doc.group(nil, Unlabelled, d.device, "The file system%s has no labels, or those of another policy.", on(d.device))
	g.note("Add no rule for unlabeled. Relabel it: build the partition with file_contexts, run restorecon_recursive from an rc file once it is mounted, " +
		"or, if it is read-only or cannot hold labels, mount it with context= in the fstab.")
	return g
}

// mountPoint returns the first folder of a path, unless every system has labels for it.
func mountPoint(name string) string {
	top, _, _ := strings.Cut(strings.TrimPrefix(name, "/"), "/")
	usual := "acct apex bin cache config data dev etc init lib lib64 metadata mnt odm oem proc product sbin storage sys system system_ext tmp vendor"
	if top == "" || slices.Contains(strings.Fields(usual), top) || strings.HasSuffix(top, "_dlkm") || strings.Contains(top, ".") {
		return ""
	}
	return "/" + top
}
