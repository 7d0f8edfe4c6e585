package rc

import (
	"math"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/boolean"
	"github.com/seinit/seinit/internal/format/release"
)

// bootFolders returns, in order, the folders whose files init reads without an import.
func bootFolders(profile release.Profile) []string {
	partitions := []string{"/system", "/system_ext", "/vendor", "/odm", "/product"}
	if profile.Has(release.ProductBeforeVendor) {
		// Android 11 renamed product_services to system_ext, and moved it up.
		partitions = []string{"/system", "/system_ext", "/product", "/product_services", "/odm", "/vendor"}
		if profile.Has(release.NoSystemExt) {
			partitions = slices.Delete(partitions, 1, 2)
		}
	}
	for i := range partitions {
		partitions[i] += "/etc/init"
	}
	return partitions
}

// dropExtra drops the words that Android 6 and older pass over at the end of a command or an option.
func (p *parser) dropExtra(words []string) []string {
	if !p.Profile.Has(release.ExtraArguments) {
		return words
	}
	n := len(words)
	switch words[0] {
	case "bootchart_init", "verity_load_state", "verity_update_state", "console", "critical", "disabled", "oneshot":
		n = 0
	case "class_reset", "class_start", "class_stop", "domainname", "enable", "hostname", "ifup", "powerctl",
		"restart", "rm", "rmdir", "setcon", "start", "stop", "swapon_all", "trigger":
		n = 1
	case "chmod", "export", "setenv", "setprop", "setsebool", "symlink", "write":
		n = 2
	case "setrlimit":
		n = 3
	case "socket":
		n = 6
	}
	if len(words) <= 1+n {
		return words
	}
	p.warn(p.pos, "argument", "%s ignores %.200q and all that follows it, as Android 6 does", words[0], words[1+n])
	return words[:1+n]
}

// needs returns what a release must have to take a command or an option in this form. Every release has the zero Fact.
func needs(keyword string, args []string) release.Fact {
	switch keyword {
	case "interface_restart", "interface_start", "interface_stop", "umount_all",
		"memcg.limit_percent", "memcg.limit_property", "restart_period", "sigstop", "timeout_period":
		if keyword == "umount_all" && len(args) == 0 {
			return release.KeywordsOf11
		}
		return release.KeywordsOf10
	case "reboot_on_failure", "stdio_to_kmsg", "task_profiles":
		return release.KeywordsOf11
	case "copy_per_line", "load_exports":
		return release.KeywordsOf12
	case "gentle_kill":
		return release.KeywordsOf14
	case "shared_kallsyms", "swapoff":
		return release.KeywordsOf15
	case "bootchart_init", "chdir", "chroot", "load_all_props", "powerctl", "setcon", "setenforce", "setkey", "setsebool":
		return release.OldKeywords
	}
	switch n := len(args); {
	case (keyword == "mount_all" || keyword == "swapon_all") && n == 0, keyword == "mkdir" && n > 4,
		keyword == "interface" && n > 0 && args[0] == "aidl":
		return release.KeywordsOf11
	case keyword == "critical" && n > 0:
		return release.KeywordsOf12
	case (keyword == "restart" || keyword == "class_restart") && n > 1:
		return release.KeywordsOf13
	case keyword == "socket" && n > 1 && strings.Contains(args[1], "+listen"):
		return release.KeywordsOf14
	case (keyword == "rlimit" || keyword == "setrlimit") && n > 0 && strings.HasPrefix(args[0], "RLIMIT_"),
		strings.HasPrefix(keyword, "restorecon") && (slices.Contains(args, "--force") || slices.Contains(args, "--data-data")):
		return release.KeywordsOf15
	case (keyword == "rlimit" || keyword == "setrlimit") && (slices.Contains(args, "unlimited") || slices.Contains(args, "-1")):
		return release.KeywordsOf10
	}
	return release.Fact{}
}

// checkRelease refuses what the tree's own init would.
func (p *parser) checkRelease(words []string) error {
	if !p.Profile.Own() && slices.Contains([]string{"after", "device", "reports_ready", "watchdog"}, words[0]) {
		return faultf("release", "%s is for seinit's own image, and this is an Android tree: the line is ignored", words[0])
	}
	if !p.Profile.Has(needs(words[0], words[1:])) {
		return faultf("release", "this tree has API level %d, whose init does not know '%.200s': the line is ignored, as it is there", p.Profile.Level(), Command{Args: words})
	}
	if words[0] == "restart_period" && len(words) == 2 && !p.Profile.Has(release.ShortRestartPeriod) {
		if _, err := Int(words[1], 5, math.MaxInt32); err != nil {
			return faultf("release", "before Android 15, restart_period is at least 5: %w", err)
		}
	}
	return nil
}

// checkDollars refuses $name, which Android 11 no longer takes for ${name}.
func (p *parser) checkDollars(args []string) error {
	for _, word := range args {
		for rest := word; p.Profile.Has(release.StrictSyntax) && strings.Contains(rest, "$"); {
			_, rest, _ = strings.Cut(rest, "$")
			if rest != "" && rest[0] != '$' && rest[0] != '{' {
				return faultf("syntax", "since Android 11 a property is written ${name}, and a dollar sign $$, unlike in %q", word)
			}
			rest = strings.TrimPrefix(rest, "$")
		}
	}
	return nil
}

// parseWritePID takes some files for the profiles that replaced them in Android 13, where the groups may be gone.
func parseWritePID(p *parser, s *Service, files []string) error {
	s.WritePID = slices.DeleteFunc(files, func(file string) bool {
		profile := map[string]string{
			"/dev/blkio/background/tasks":         "LowIoPriority",
			"/dev/cpuset/camera-daemon/tasks":     "CameraServiceCapacity",
			"/dev/cpuset/foreground/tasks":        "ProcessCapacityHigh",
			"/dev/cpuset/system-background/tasks": "ServiceCapacityLow",
			"/dev/stune/foreground/tasks":         "HighPerformance",
			"/dev/stune/nnapi-hal/tasks":          "NNApiHALPerformance",
			"/dev/stune/top-app/tasks":            "MaxPerformance",
		}[file]
		if profile == "" || !p.Profile.Has(release.WritePIDProfiles) {
			return false
		}
		s.TaskProfiles = append(s.TaskProfiles, profile)
		return true
	})
	return nil
}

// ImportsLate reports whether mount_all reads the rc files that it names, which ended with Android 11's vendors.
func (l *Loader) ImportsLate() bool { return !l.Profile.Has(release.StrictSyntax) }

// partnerPrefixes start the names of properties that belong to the vendor.
var partnerPrefixes = []string{
	"vendor.", "odm.", "ro.boot.", "ro.vendor.", "ro.odm.", "persist.vendor.", "persist.odm.", "init.svc.vendor.", "init.svc.odm.",
}

// android9Triggers are the platform's properties on which a vendor's file may act in Android 9.
const android9Triggers = `dev.bootcomplete init.svc.console init.svc.mediadrm init.svc.surfaceflinger init.svc.zygote
	persist.bluetooth.btsnoopenable persist.sys.crash_rcu persist.sys.usb.usbradio.config persist.sys.zram_enabled
	ro.board.platform ro.bootmode ro.build.type ro.crypto.state ro.crypto.type ro.debuggable
	sys.boot_completed sys.boot_from_charger_mode sys.retaildemo.enabled sys.shutdown.requested
	sys.usb.config sys.usb.configfs sys.usb.ffs.mtp.ready sys.usb.ffs.ready sys.user.0.ce_available sys.vdso
	vold.decrypt vold.post_fs_data_done vts.native_server.on wlan.driver.status`

// vendorMayWatch reports whether a property may trigger an action in a vendor's file.
func (l *Loader) vendorMayWatch(name string) bool {
	switch {
	case l.VendorMayRead == nil || !boolean.True(l.Property("ro.actionable_compatible_property.enabled")),
		slices.ContainsFunc(partnerPrefixes, func(p string) bool { return strings.HasPrefix(name, p) }):
		return true
	case l.Profile.Has(release.FixedVendorTriggers):
		return slices.Contains(strings.Fields(android9Triggers), name)
	}
	return l.VendorMayRead(name)
}
