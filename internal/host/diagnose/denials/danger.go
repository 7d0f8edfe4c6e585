package denials

import (
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/protections"
)

// danger says why an access should not be granted without thought, and what to
// do instead. It returns "" for an ordinary one.
func (doc *doctor) danger(g *Diagnosis, n need) string {
	if n.Source == "vendor_init" && (n.Perm == "sys_module" || n.Perm == "module_load") {
		return "it lets any vendor's rc file put that code into the kernel; put the module in /vendor/lib/modules, and list it in modules.load there"
	}
	is := func(typ, attribute string) bool { return doc.is(g, n, typ, attribute) }
	if p := protections.Forbidding(is, protections.Access(n)); p != nil && !keepsDisk(n) {
		if !doc.hasAttribute(p.Exception) {
			return "it lets " + n.Source + " " + p.Power + "; " + p.Instead
		}
		return p.Advice(n.Source)
	}
	// An owner who has named a domain as an exception has had that thought.
	if protections.Forbidding(func(typ, attribute string) bool { return !strings.HasPrefix(attribute, "may_") && is(typ, attribute) }, protections.Access(n)) != nil {
		return ""
	}
	return otherDanger(n)
}

// keepsDisk reports whether an access is the very job of one of Android's domains.
func keepsDisk(n need) bool {
	return n.Class == "blk_file" && isDiskKeeper(n.Source) &&
		n.Target != "block_device" && n.Target != "root_block_device" && (n.Target != "system_block_device" || n.Source == "update_engine")
}

func isDiskKeeper(domain string) bool {
	return slices.Contains([]string{"vold", "e2fs", "update_engine", "recovery"}, domain)
}

// is reports whether a type has an attribute. Where no policy says, its name does.
func (doc *doctor) is(g *Diagnosis, n need, typ, attribute string) bool {
	switch {
	case g.assertions != nil && doc.Sources.HasAttribute(attribute):
		return g.assertions.Is(typ, attribute)
	case doc.Policy != nil && doc.Policy.HasType(typ) && doc.Policy.HasAttribute(attribute):
		return doc.Policy.Is(typ, attribute)
	}
	has := func(parts ...string) bool {
		return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(typ+" ", part) })
	}
	writable := has("data_file", "tmpfs", "cache", "mnt_", "_device", "sdcard", "vfat", "fuse", "storage", "unlabeled")
	switch attribute {
	case "exec_type":
		return has("_exec ")
	case "system_file_type", "vendor_file_type":
		// A library may have any name, and is taken to be on a read-only partition.
		return !writable && (strings.HasPrefix(n.Perm, "execute") || has("system_", "vendor_") && has("_file ", "_modules "))
	case "dev_type":
		return has("device ")
	case "proc_type":
		return typ == "proc" || strings.HasPrefix(typ, "proc_")
	case "sdcard_type":
		return has("sdcard")
	case "appdomain":
		return has("_app ", "_app_")
	}
	return false
}

// isAllPowerful reports whether a domain has what any other could wish for.
func isAllPowerful(domain string) bool {
	return slices.Contains([]string{"init", "kernel", "vendor_init", "ueventd", "su"}, domain)
}

// entersInit reports whether an access is a way into such a domain for a process that has none.
func entersInit(n need) bool {
	return n.Class == "process" && (n.Perm == "transition" || n.Perm == "dyntransition") && isAllPowerful(n.Target) && !isAllPowerful(n.Source)
}

// wayIntoInit explains an attempt to enter init's domain, with the steps that serve only that.
func (doc *doctor) wayIntoInit(d *Denial) bool {
	enters := func(e *Denial) bool {
		return slices.ContainsFunc(e.Permissions, func(p string) bool {
			return entersInit(need{Source: e.domain(), Target: e.targetType(), Class: e.Class, Perm: p})
		})
	}
	step := d.Class == "process" && d.wants("setcurrent", "setexec", "noatsecure", "siginh", "rlimitinh") && (d.targetType() == d.domain() || isAllPowerful(d.targetType()))
	if doc.climbers == nil {
		doc.climbers = map[string]string{}
		for _, e := range doc.log.Denials {
			if enters(e) {
				doc.climbers[e.domain()] = e.targetType()
			}
		}
	}
	into := doc.climbers[d.domain()]
	if into == "" || !enters(d) && !step {
		return false
	}
	g, _ := doc.group(d, Dangerous, "enter "+d.domain(), "%s tries to enter the domain %s, and would gain all its rights.", d.domain(), into)
	g.warn("No rule is proposed: it would be a way into %s's domain for whatever runs as %s.", into, d.domain())
	g.note("Give the privileged step to init: make it a service with a domain of its own, or an action that a property triggers.")
	return true
}

// otherDanger knows what no protection covers.
func otherDanger(n need) string {
	d := Denial{Class: n.Class, Permissions: []string{n.Perm}}
	is := func(types ...string) bool { return slices.Contains(types, n.Target) }
	switch {
	case strings.HasPrefix(n.Class, "cap"):
		return capabilityDanger(n.Perm)
	case d.wants("execmem", "execstack", "execheap", "execmod"):
		return "it lets the process run code that it wrote itself; rebuild it without text relocations or an executable stack, or turn off its JIT"
	case n.Class == "process" && d.wants("ptrace") && n.Source != n.Target:
		return "it gives the process all the rights of " + n.Target
	case n.Class == "process" && d.wants("setcurrent", "dyntransition"):
		return "it lets the process change its domain as it runs; start the other part as a program with a domain of its own"
	case d.wants("entrypoint") && isAllPowerful(n.Source) && !strings.HasPrefix(n.Target, "init_") && n.Target != n.Source+"_exec":
		return "it makes that program a way into " + n.Source + "'s domain; give it a domain of its own"
	case n.Class == "memprotect":
		return "it lets the process map the page at address zero, which turns the kernel's bugs into ways in"
	case n.Class == "security" && d.wants("load_policy", "setenforce", "setbool", "setcheckreqprot"):
		return "it lets the process change or switch off the policy"
	case n.Class == "system" && d.wants("module_load"):
		return capabilityDanger("sys_module")
	case !d.onFile():
		return ""
	case n.Class == "blk_file" && d.wants("write", "append") && !keepsDisk(n) && systemDisk.MatchString(strings.TrimSuffix(n.Target, "_block_device")):
		return "it lets the process rewrite a partition that the system starts from"
	case is("rootfs") && d.writes():
		return "it writes to the root file system; usually a file system that belongs at that path is not mounted, or the file belongs in /data or /dev"
	case (is("system_file", "vendor_file") || strings.HasSuffix(n.Target, "_exec")) && d.writes():
		return "it lets the process change the system's programs; keep what changes in /data"
	case n.Class != "dir" && d.wants("execute", "execute_no_trans") &&
		(is("ashmem_device") || strings.HasSuffix(n.Target, "tmpfs") || strings.HasSuffix(n.Target, "_data_file")):
		return "it runs code from writable storage, as execmem does; install the code on a read-only partition, or run the JIT in a domain made for it"
	case strings.HasSuffix(n.Target, "_prop") && (d.writes() || d.wants("relabelfrom", "relabelto", "mounton")):
		return "it lets the process forge properties; only init changes their files, and others use set_prop"
	case is("kmem_device", "port_device", "proc_kcore") && !d.wants("getattr"):
		return "it gives raw access to the kernel's memory or the hardware"
	case is("usermodehelper", "sysfs_usermodehelper", "proc_security") && d.writes():
		return "it changes the kernel's own defences; set the value from an rc file instead"
	case (n.Class == "chr_file" || n.Class == "blk_file") && (strings.HasPrefix(n.Source, "untrusted_app") || strings.HasPrefix(n.Source, "isolated_app")):
		return "it exposes a device to every installed app; apps often merely probe /dev, and work without it"
	}
	return ""
}

func capabilityDanger(capability string) string {
	switch capability {
	case "sys_module":
		return "it lets the process put code into the kernel; load the module from modules.load or with insmod in an rc file"
	case "dac_override", "dac_read_search":
		return "it bypasses every file's owner and mode; correct the file's owner or mode, add its group to the service, or start the service as that owner and not as root"
	case "sys_admin", "sys_rawio", "sys_ptrace", "mknod", "mac_admin", "mac_override", "setfcap":
		return "it is close to full control of the system; have init or ueventd do the privileged step"
	}
	return ""
}

// systemDisk matches the names of whole disks, and of the partitions that hold the system or its data.
var systemDisk = regexp.MustCompile(`^([shv]d[a-z]|mmcblk\d+(boot\d)?|nvme\d+n\d+|dm-\d+|` +
	`(system|system_ext|product|vendor|odm|super|boot|init_boot|vendor_boot|dtbo|vbmeta|recovery|userdata|metadata)(_[ab])?)$`)
