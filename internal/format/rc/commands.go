package rc

import (
	"slices"
	"strings"
)

// A CommandKeyword describes a command that actions may use.
type CommandKeyword struct {
	Keyword
	// InVendorInit says that it needs nothing of init's state, so that for a vendor's file it runs in vendor_init.
	InVendorInit bool
}

const inVendorInit, inInit = true, false

// NeedsEncryption is why some commands are unsupported.
const NeedsEncryption = "needs file encryption"

// commands is sorted by name. Package builtins has a function for each that is supported.
var commands = []CommandKeyword{
	{Keyword{"bootchart", 1, 1, ""}, inInit},
	{Keyword{"bootchart_init", 0, 0, ""}, inInit},
	{Keyword{"chdir", 1, 1, ""}, inInit},
	{Keyword{"chmod", 2, 2, ""}, inVendorInit},
	{Keyword{"chown", 2, 3, ""}, inVendorInit},
	{Keyword{"chroot", 1, 1, ""}, inInit},
	{Keyword{"class_reset", 1, 1, ""}, inInit},
	{Keyword{"class_reset_post_data", 1, 1, ""}, inInit},
	{Keyword{"class_restart", 1, 2, ""}, inInit},
	{Keyword{"class_start", 1, 1, ""}, inInit},
	{Keyword{"class_start_post_data", 1, 1, ""}, inInit},
	{Keyword{"class_stop", 1, 1, ""}, inInit},
	{Keyword{"copy", 2, 2, ""}, inVendorInit},
	{Keyword{"copy_per_line", 2, 2, ""}, inVendorInit},
	{Keyword{"domainname", 1, 1, ""}, inVendorInit},
	{Keyword{"enable", 1, 1, ""}, inInit},
	{Keyword{"enter_default_mount_ns", 0, 0, ""}, inInit},
	{Keyword{"exec", 1, Many, ""}, inInit},
	{Keyword{"exec_background", 1, Many, ""}, inInit},
	{Keyword{"exec_start", 1, 1, ""}, inInit},
	{Keyword{"export", 2, 2, ""}, inInit},
	{Keyword{"hostname", 1, 1, ""}, inVendorInit},
	{Keyword{"ifup", 1, 1, ""}, inVendorInit},
	{Keyword{"init_user0", 0, 0, ""}, inInit},
	{Keyword{"insmod", 1, Many, ""}, inVendorInit},
	{Keyword{"installkey", 1, 1, ""}, inInit},
	{Keyword{"interface_restart", 1, 1, ""}, inInit},
	{Keyword{"interface_start", 1, 1, ""}, inInit},
	{Keyword{"interface_stop", 1, 1, ""}, inInit},
	{Keyword{"load_all_props", 0, 0, ""}, inInit},
	{Keyword{"load_exports", 1, 1, ""}, inInit},
	{Keyword{"load_persist_props", 0, 0, ""}, inInit},
	{Keyword{"load_system_props", 0, 0, ""}, inInit},
	{Keyword{"loglevel", 1, 1, ""}, inInit},
	{Keyword{"mark_post_data", 0, 0, ""}, inInit},
	{Keyword{"mkdir", 1, 6, ""}, inVendorInit},
	{Keyword{"mount", 3, Many, ""}, inInit},
	{Keyword{"mount_all", 0, Many, ""}, inInit},
	{Keyword{"parse_apex_configs", 0, 0, ""}, inInit},
	{Keyword{"perform_apex_config", 0, 1, ""}, inInit},
	{Keyword{"powerctl", 1, 1, ""}, inInit},
	{Keyword{"readahead", 1, 2, ""}, inVendorInit},
	{Keyword{"remount_userdata", 0, 0, NeedsEncryption}, inInit},
	{Keyword{"restart", 1, 2, ""}, inInit},
	{Keyword{"restorecon", 1, Many, ""}, inVendorInit},
	{Keyword{"restorecon_recursive", 1, Many, ""}, inVendorInit},
	{Keyword{"rm", 1, 1, ""}, inVendorInit},
	{Keyword{"rmdir", 1, 1, ""}, inVendorInit},
	{Keyword{"setcon", 1, 1, ""}, inInit},
	{Keyword{"setenforce", 1, 1, ""}, inInit},
	{Keyword{"setkey", 3, 3, ""}, inInit},
	{Keyword{"setprop", 2, 2, ""}, inVendorInit},
	{Keyword{"setrlimit", 3, 3, ""}, inInit},
	{Keyword{"setsebool", 2, 2, ""}, inInit},
	{Keyword{"start", 1, 1, ""}, inInit},
	{Keyword{"stop", 1, 1, ""}, inInit},
	{Keyword{"swapoff", 1, 1, ""}, inInit},
	{Keyword{"swapon_all", 0, 1, ""}, inInit},
	{Keyword{"symlink", 2, 2, ""}, inVendorInit},
	{Keyword{"sysclktz", 1, 1, ""}, inInit},
	{Keyword{"trigger", 1, 1, ""}, inInit},
	{Keyword{"umount", 1, 1, ""}, inInit},
	{Keyword{"umount_all", 0, 1, ""}, inInit},
	{Keyword{"update_linker_config", 0, 0, ""}, inInit},
	{Keyword{"verity_load_state", 0, 0, "needs the verity format that came before AVB"}, inInit},
	{Keyword{"verity_update_state", 0, 0, ""}, inInit},
	{Keyword{"wait", 1, 2, ""}, inVendorInit},
	{Keyword{"wait_for_prop", 2, 2, ""}, inInit},
	{Keyword{"write", 2, 2, ""}, inVendorInit},
}

// CommandKeywords lists the commands by name.
func CommandKeywords() []CommandKeyword { return slices.Clone(commands) }

// FindCommand returns the command of a name.
func FindCommand(name string) (c CommandKeyword, ok bool) {
	i, ok := slices.BinarySearchFunc(commands, name, func(c CommandKeyword, name string) int { return strings.Compare(c.Name, name) })
	if ok {
		c = commands[i]
	}
	return c, ok
}
