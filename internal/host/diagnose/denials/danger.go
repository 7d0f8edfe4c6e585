package denials

import (
	"slices"
	"strings"
)

// danger says why an access should not be granted without thought, and what to
// do instead. It returns "" for an ordinary one.
func danger(n need) string {
	d := Denial{Class: n.class, Permissions: []string{n.perm}}
	is := func(types ...string) bool { return slices.Contains(types, n.target) }
	switch {
	case strings.HasPrefix(n.class, "cap"):
		return capabilityDanger(n.perm)
	case d.wants("execmem", "execstack", "execheap", "execmod"):
		return "it lets the process run code that it wrote itself; rebuild it without text relocations or an executable stack, or turn off its JIT"
	case n.class == "process" && d.wants("ptrace") && n.source != n.target:
		return "it gives the process all the rights of " + n.target
	case n.class == "security" && d.wants("load_policy", "setenforce", "setbool", "setcheckreqprot"):
		return "it lets the process change or switch off the policy"
	case n.class == "system" && d.wants("module_load"):
		return capabilityDanger("sys_module")
	case !d.onFile():
		return ""
	case is("rootfs") && d.writes():
		return "it writes to the root file system; usually a file system that belongs at that path is not mounted, or the file belongs in /data or /dev"
	case (is("system_file", "vendor_file") || strings.HasSuffix(n.target, "_exec")) && d.writes():
		return "it lets the process change the system's programs; keep what changes in /data"
	case n.class != "dir" && d.wants("execute", "execute_no_trans") &&
		(is("ashmem_device") || strings.HasSuffix(n.target, "tmpfs") || strings.HasSuffix(n.target, "_data_file")):
		return "it runs code from writable storage, as execmem does; install the code on a read-only partition, or run the JIT in a domain made for it"
	case strings.HasSuffix(n.target, "_prop") && (d.writes() || d.wants("relabelfrom", "relabelto", "mounton")):
		return "it lets the process forge properties; only init changes their files, and others use set_prop"
	case is("kmem_device", "port_device") && !d.wants("getattr"):
		return "it gives raw access to the kernel's memory or the hardware"
	case is("usermodehelper", "sysfs_usermodehelper", "proc_security") && d.writes():
		return "it changes the kernel's own defences; set the value from an rc file instead"
	case (n.class == "chr_file" || n.class == "blk_file") && (strings.HasPrefix(n.source, "untrusted_app") || strings.HasPrefix(n.source, "isolated_app")):
		return "it exposes a device to every installed app; apps often merely probe /dev, and work without it"
	}
	return ""
}

func capabilityDanger(capability string) string {
	switch capability {
	case "sys_module":
		return "it lets the process put code into the kernel; load the module from modules.load or with insmod in an rc file"
	case "dac_override", "dac_read_search":
		return "it bypasses every file's owner and mode; correct the file's owner or mode, or add its group to the service"
	case "sys_admin", "sys_rawio", "sys_ptrace", "mknod", "mac_admin", "mac_override", "setfcap":
		return "it is close to full control of the system; have init or ueventd do the privileged step"
	}
	return ""
}
