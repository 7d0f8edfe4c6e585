// Package builtins holds the commands of the init language. Adding one takes a
// row in the table and a function.
package builtins

import (
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// command is a row of the table. Its functions get the words after the keyword.
// With neither, it is unsupported.
type command struct {
	rc.Keyword
	// local needs nothing of init's state. For a vendor's file it runs in vendor_init.
	local  func(l *Local, args []string) error
	system func(s *System, args []string) error
}

func local(name string, least, most int, run func(*Local, []string) error) command {
	return command{Keyword: rc.Keyword{Name: name, Min: least, Max: most}, local: run}
}

func system(name string, least, most int, run func(*System, []string) error) command {
	return command{Keyword: rc.Keyword{Name: name, Min: least, Max: most}, system: run}
}

func unsupported(name string, least, most int, why string) command {
	return command{Keyword: rc.Keyword{Name: name, Min: least, Max: most, Unsupported: why}}
}

const needsEncryption = "needs file encryption"

// table is sorted by name.
var table = []command{
	system("bootchart", 1, 1, (*System).bootchart),
	system("bootchart_init", 0, 0, func(s *System, _ []string) error { return s.bootchart([]string{"start"}) }),
	system("chdir", 1, 1, (*System).chdir),
	local("chmod", 2, 2, (*Local).chmod),
	local("chown", 2, 3, (*Local).chown),
	system("chroot", 1, 1, (*System).chroot),
	system("class_reset", 1, 1, onClass(supervisor.Reset)),
	system("class_reset_post_data", 1, 1, onClass(supervisor.ResetIfPostData)),
	system("class_restart", 1, 2, (*System).classRestart),
	system("class_start", 1, 1, (*System).classStart),
	system("class_start_post_data", 1, 1, onClass(supervisor.StartIfPostData)),
	system("class_stop", 1, 1, onClass(supervisor.Stop)),
	local("copy", 2, 2, (*Local).copy),
	local("copy_per_line", 2, 2, (*Local).copyPerLine),
	local("domainname", 1, 1, func(l *Local, a []string) error { return l.writeFile("/proc/sys/kernel/domainname", a[0]) }),
	system("enable", 1, 1, onService(supervisor.Enable)),
	system("enter_default_mount_ns", 0, 0, func(s *System, _ []string) error { return s.APEXes.EnterDefault() }),
	system("exec", 1, rc.Many, toItsEnd("exec")),
	system("exec_background", 1, rc.Many, (*System).execBackground),
	system("exec_start", 1, 1, toItsEnd("exec_start")),
	system("export", 2, 2, func(s *System, a []string) error { return s.Launcher.Export(a[0], a[1]) }),
	local("hostname", 1, 1, func(l *Local, a []string) error { return l.writeFile("/proc/sys/kernel/hostname", a[0]) }),
	local("ifup", 1, 1, (*Local).ifup),
	system("init_user0", 0, 0, (*System).initUser0),
	local("insmod", 1, rc.Many, (*Local).insmod),
	system("installkey", 1, 1, (*System).installKey),
	system("interface_restart", 1, 1, onInterface(supervisor.Restart)),
	system("interface_start", 1, 1, onInterface(supervisor.Start)),
	system("interface_stop", 1, 1, onInterface(supervisor.Stop)),
	system("load_all_props", 0, 0, (*System).loadAllProps),
	system("load_exports", 1, 1, (*System).loadExports),
	system("load_persist_props", 0, 0, func(s *System, _ []string) error { return s.Properties.LoadPersistent() }),
	system("load_system_props", 0, 0, (*System).loadSystemProps),
	system("loglevel", 1, 1, (*System).loglevel),
	system("mark_post_data", 0, 0, func(s *System, _ []string) error { s.Supervisor.MarkPostData(); return nil }),
	local("mkdir", 1, 6, (*Local).mkdir),
	system("mount", 3, rc.Many, func(s *System, a []string) error { return s.mounted(s.Mounts.Mount(a)) }),
	system("mount_all", 0, rc.Many, (*System).mountAll),
	system("parse_apex_configs", 0, 0, (*System).configureAPEXes),
	system("perform_apex_config", 0, 1, (*System).configureAPEXes),
	system("powerctl", 1, 1, func(s *System, a []string) error { return s.SetProperty("sys.powerctl", a[0]) }),
	local("readahead", 1, 2, (*Local).readahead),
	unsupported("remount_userdata", 0, 0, needsEncryption),
	system("restart", 1, 2, (*System).restart),
	local("restorecon", 1, rc.Many, (*Local).restorecon),
	local("restorecon_recursive", 1, rc.Many, func(l *Local, a []string) error { return l.restorecon(append([]string{"--recursive"}, a...)) }),
	local("rm", 1, 1, (*Local).rm),
	local("rmdir", 1, 1, (*Local).rmdir),
	system("setcon", 1, 1, (*System).setcon),
	system("setenforce", 1, 1, (*System).setenforce),
	system("setkey", 3, 3, (*System).setkey),
	local("setprop", 2, 2, (*Local).setprop),
	system("setrlimit", 3, 3, (*System).setrlimit),
	system("setsebool", 2, 2, (*System).setsebool),
	system("start", 1, 1, onService(supervisor.Start)),
	system("stop", 1, 1, onService(supervisor.Stop)),
	system("swapoff", 1, 1, func(s *System, a []string) error { return s.Mounts.SwapOff(a[0]) }),
	system("swapon_all", 0, 1, func(s *System, a []string) error { return s.Mounts.SwapOnAll(optional(a)) }),
	local("symlink", 2, 2, (*Local).symlink),
	system("sysclktz", 1, 1, (*System).sysclktz),
	system("trigger", 1, 1, func(s *System, a []string) error { s.Engine.Trigger(a[0]); return nil }),
	system("umount", 1, 1, func(s *System, a []string) error { return s.mounted(s.Mounts.Umount(a[0])) }),
	system("umount_all", 0, 1, func(s *System, a []string) error { return s.mounted(s.Mounts.UmountAll(optional(a))) }),
	system("update_linker_config", 0, 0, func(s *System, _ []string) error { return s.APEXes.UpdateLinker() }),
	unsupported("verity_load_state", 0, 0, "needs the verity format that came before AVB"),
	system("verity_update_state", 0, 0, func(s *System, _ []string) error { return s.Mounts.PublishVerity() }),
	local("wait", 1, 2, (*Local).wait),
	system("wait_for_prop", 2, 2, (*System).waitForProp),
	local("write", 2, 2, func(l *Local, a []string) error { return l.writeFile(a[0], a[1]) }),
}

func optional(args []string) string {
	if len(args) == 0 {
		return ""
	}
	return args[0]
}

func find(name string) *command {
	i, ok := slices.BinarySearchFunc(table, name, func(c command, name string) int { return strings.Compare(c.Name, name) })
	if !ok {
		return nil
	}
	return &table[i]
}

// Table gives the parser the commands' names and argument counts.
type Table struct{}

// Keyword implements rc.Commands.
func (Table) Keyword(name string) (rc.Keyword, bool) {
	if c := find(name); c != nil {
		return c.Keyword, true
	}
	return rc.Keyword{}, false
}

// Keywords lists the commands by name.
func (Table) Keywords() []rc.Keyword {
	list := make([]rc.Keyword, len(table))
	for i, c := range table {
		list[i] = c.Keyword
	}
	return list
}

// InVendorInit reports whether a command runs in vendor_init when a vendor's file gives it.
func (Table) InVendorInit(name string) bool {
	c := find(name)
	return c != nil && c.local != nil
}
