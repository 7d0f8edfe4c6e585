// Package builtins carries out the commands of the init language, which package rc lists.
package builtins

import (
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// command is a row of the table. It has one of the two functions, which get the words after the keyword.
type command struct {
	name string
	// local needs nothing of init's state. For a vendor's file it runs in vendor_init.
	local  func(l *Local, args []string) error
	system func(s *System, args []string) error
}

// table is sorted by name.
var table = []command{
	{name: "bootchart", system: (*System).bootchart},
	{name: "bootchart_init", system: func(s *System, _ []string) error { return s.bootchart([]string{"start"}) }},
	{name: "chdir", system: (*System).chdir},
	{name: "chmod", local: (*Local).chmod},
	{name: "chown", local: (*Local).chown},
	{name: "chroot", system: (*System).chroot},
	{name: "class_reset", system: onClass(supervisor.Reset)},
	{name: "class_reset_post_data", system: onClass(supervisor.ResetIfPostData)},
	{name: "class_restart", system: (*System).classRestart},
	{name: "class_start", system: (*System).classStart},
	{name: "class_start_post_data", system: onClass(supervisor.StartIfPostData)},
	{name: "class_stop", system: onClass(supervisor.Stop)},
	{name: "copy", local: (*Local).copy},
	{name: "copy_per_line", local: (*Local).copyPerLine},
	{name: "domainname", local: func(l *Local, a []string) error { return l.writeFile("/proc/sys/kernel/domainname", a[0]) }},
	{name: "enable", system: onService(supervisor.Enable)},
	{name: "enter_default_mount_ns", system: func(s *System, _ []string) error { return s.APEXes.EnterDefault() }},
	{name: "exec", system: toItsEnd("exec")},
	{name: "exec_background", system: (*System).execBackground},
	{name: "exec_start", system: toItsEnd("exec_start")},
	{name: "export", system: func(s *System, a []string) error { return s.Launcher.Export(a[0], a[1]) }},
	{name: "hostname", local: func(l *Local, a []string) error { return l.writeFile("/proc/sys/kernel/hostname", a[0]) }},
	{name: "ifup", local: (*Local).ifup},
	{name: "init_user0", system: (*System).initUser0},
	{name: "insmod", local: (*Local).insmod},
	{name: "installkey", system: (*System).installKey},
	{name: "interface_restart", system: onInterface(supervisor.Restart)},
	{name: "interface_start", system: onInterface(supervisor.Start)},
	{name: "interface_stop", system: onInterface(supervisor.Stop)},
	{name: "load_all_props", system: (*System).loadAllProps},
	{name: "load_exports", system: (*System).loadExports},
	{name: "load_persist_props", system: func(s *System, _ []string) error { return s.Properties.LoadPersistent() }},
	{name: "load_system_props", system: (*System).loadSystemProps},
	{name: "loglevel", system: (*System).loglevel},
	{name: "mark_post_data", system: func(s *System, _ []string) error { s.Supervisor.MarkPostData(); return nil }},
	{name: "mkdir", local: (*Local).mkdir},
	{name: "mount", system: func(s *System, a []string) error { return s.mounted(s.Mounts.Mount(a)) }},
	{name: "mount_all", system: (*System).mountAll},
	{name: "parse_apex_configs", system: (*System).configureAPEXes},
	{name: "perform_apex_config", system: (*System).configureAPEXes},
	{name: "powerctl", system: func(s *System, a []string) error { return s.SetProperty("sys.powerctl", a[0]) }},
	{name: "readahead", local: (*Local).readahead},
	{name: "restart", system: (*System).restart},
	{name: "restorecon", local: (*Local).restorecon},
	{name: "restorecon_recursive", local: func(l *Local, a []string) error { return l.restorecon(append([]string{"--recursive"}, a...)) }},
	{name: "rm", local: (*Local).rm},
	{name: "rmdir", local: (*Local).rmdir},
	{name: "setcon", system: (*System).setcon},
	{name: "setenforce", system: (*System).setenforce},
	{name: "setkey", system: (*System).setkey},
	{name: "setprop", local: (*Local).setprop},
	{name: "setrlimit", system: (*System).setrlimit},
	{name: "setsebool", system: (*System).setsebool},
	{name: "start", system: onService(supervisor.Start)},
	{name: "stop", system: onService(supervisor.Stop)},
	{name: "swapoff", system: func(s *System, a []string) error { return s.Mounts.SwapOff(a[0]) }},
	{name: "swapon_all", system: func(s *System, a []string) error { return s.Mounts.SwapOnAll(optional(a)) }},
	{name: "symlink", local: (*Local).symlink},
	{name: "sysclktz", system: (*System).sysclktz},
	{name: "trigger", system: func(s *System, a []string) error { s.Engine.Trigger(a[0]); return nil }},
	{name: "umount", system: func(s *System, a []string) error { return s.mounted(s.Mounts.Umount(a[0])) }},
	{name: "umount_all", system: func(s *System, a []string) error { return s.mounted(s.Mounts.UmountAll(optional(a))) }},
	{name: "update_linker_config", system: func(s *System, _ []string) error { return s.APEXes.UpdateLinker() }},
	{name: "verity_update_state", system: func(s *System, _ []string) error { return s.Mounts.PublishVerity() }},
	{name: "wait", local: (*Local).wait},
	{name: "wait_for_prop", system: (*System).waitForProp},
	{name: "write", local: func(l *Local, a []string) error { return l.writeFile(a[0], a[1]) }},
}

func optional(args []string) string {
	if len(args) == 0 {
		return ""
	}
	return args[0]
}

func find(name string) *command {
	i, ok := slices.BinarySearchFunc(table, name, func(c command, name string) int { return strings.Compare(c.name, name) })
	if !ok {
		return nil
	}
	return &table[i]
}
