package rc

import (
	"math"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/tree"
)

// isAndroid reports whether a tree's policy was built by Android 8 or later. An
// image of ours is no such tree, even if it has borrowed an Android's build.prop.
func isAndroid(root tree.Root) bool { return VendorBefore(root, math.MaxInt32) }

// Dialect returns the release whose init a tree's files were written for, and
// whose refusals they may count on. If that is not known to be 9 or later, it
// is release.Current, which takes the keywords of every release.
func Dialect(root tree.Root) release.API {
	if api := release.Of(root); api >= release.Android9 && isAndroid(root) {
		return min(api, release.Current)
	}
	return release.Current
}

func (l *Loader) before(api release.API) bool { return l.dialect < api }

// since returns the first release, from Android 9 on, that takes a command or an option in this form.
func since(keyword string, args []string) release.API {
	switch keyword {
	case "interface_restart", "interface_start", "interface_stop", "umount_all",
		"memcg.limit_percent", "memcg.limit_property", "restart_period", "sigstop", "timeout_period":
		if keyword == "umount_all" && len(args) == 0 {
			return release.Android11
		}
		return release.Android10
	case "reboot_on_failure", "stdio_to_kmsg", "task_profiles":
		return release.Android11
	case "copy_per_line", "load_exports":
		return release.Android12
	case "gentle_kill":
		return release.Android14
	case "shared_kallsyms", "swapoff",
		"bootchart_init", "chdir", "chroot", "load_all_props", "powerctl", "setcon", "setenforce", "setkey", "setsebool":
		return release.Current // the second row was gone by Android 9
	}
	switch n := len(args); {
	case (keyword == "mount_all" || keyword == "swapon_all") && n == 0, keyword == "mkdir" && n > 4,
		keyword == "interface" && n > 0 && args[0] == "aidl":
		return release.Android11
	case keyword == "critical" && n > 0:
		return release.Android12
	case (keyword == "restart" || keyword == "class_restart") && n > 1:
		return release.Android13
	case keyword == "socket" && n > 1 && strings.Contains(args[1], "+listen"):
		return release.Android14
	case (keyword == "rlimit" || keyword == "setrlimit") && n > 0 && strings.HasPrefix(args[0], "RLIMIT_"),
		strings.HasPrefix(keyword, "restorecon") && (slices.Contains(args, "--force") || slices.Contains(args, "--data-data")):
		return release.Android15
	case (keyword == "rlimit" || keyword == "setrlimit") && (slices.Contains(args, "unlimited") || slices.Contains(args, "-1")):
		return release.Android10
	}
	return release.Android9
}

// checkRelease refuses what the tree's own init would.
func (p *parser) checkRelease(words []string) error {
	if p.before(since(words[0], words[1:])) {
		return faultf("release", "this tree has API level %d, whose init does not know '%.200s': the line is ignored, as it is there", p.dialect, Command{Args: words})
	}
	if words[0] == "restart_period" && len(words) == 2 && p.before(release.Android15) {
		if _, err := Int(words[1], 5, math.MaxInt32); err != nil {
			return faultf("release", "before Android 15, restart_period is at least 5: %w", err)
		}
	}
	return nil
}

// checkDollars refuses $name, which Android 11 no longer takes for ${name}.
func (p *parser) checkDollars(args []string) error {
	for _, word := range args {
		for rest := word; p.strictVendor && strings.Contains(rest, "$"); {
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
		if profile == "" || p.before(release.Android13) || !p.android {
			return false
		}
		s.TaskProfiles = append(s.TaskProfiles, profile)
		return true
	})
	return nil
}

// ImportsLate reports whether mount_all reads the rc files that it names, which ended with Android 11's vendors.
func (l *Loader) ImportsLate() bool { return !l.strictVendor }
