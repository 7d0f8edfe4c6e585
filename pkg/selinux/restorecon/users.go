package restorecon

import (
	"strconv"
	"strings"

	"github.com/seinit/seinit/pkg/selinux/label"
)

// cutVolume returns what follows /data/ or /mnt/expand/UUID/, an adopted card.
func cutVolume(name string) (rest string, ok bool) {
	if rest, ok = strings.CutPrefix(name, "/data/"); ok {
		return rest, true
	}
	if rest, ok = strings.CutPrefix(name, "/mnt/expand/"); ok {
		_, rest, ok = strings.Cut(rest, "/")
	}
	return rest, ok
}

// isCE reports whether dir is the folder of one user that opens only with the user's credentials.
func isCE(dir string) bool {
	rest, ok := cutVolume(dir)
	top, user, _ := strings.Cut(rest, "/")
	return ok && user != "" && (top == "system_ce" || top == "misc_ce" || top == "vendor_ce")
}

// keepsUserLevel reports whether f is a user's folder of profiles to which vold
// has given that user's categories, as it does from Android 12 on.
func keepsUserLevel(f file, context string) bool {
	user, ok := strings.CutPrefix(f.path, "/data/misc/profiles/cur/")
	return ok && f.typ == label.Dir && !strings.Contains(user, "/") && strings.Count(context, ":") > 3
}

// leadsToUsers reports whether a user's own folder or apps' data may lie below dir.
func leadsToUsers(dir string) bool {
	rest, ok := cutVolume(dir)
	if !ok {
		return dir == "/" || dir == "/data" || dir == "/mnt" || strings.HasPrefix(dir+"/", "/mnt/expand/")
	}
	switch top, user, _ := strings.Cut(rest, "/"); top {
	case "user", "user_de", "system_ce", "vendor_ce", "misc_ce", "misc_de":
		return !strings.Contains(user, "/")
	}
	return false
}

// cutAppRoot recognises a folder that holds one folder for each app of a user,
// or a path within one, and returns the part below it.
func cutAppRoot(name string) (user uint32, rest string, ok bool) {
	if rest, ok = cutVolume(name); !ok {
		return 0, "", false
	}
	top, rest, _ := strings.Cut(rest, "/")
	if top == "data" {
		return 0, rest, strings.HasPrefix(name, "/data/")
	}
	number, rest, _ := strings.Cut(rest, "/")
	switch top {
	case "user", "user_de":
	case "misc_ce", "misc_de":
		if top, rest, _ = strings.Cut(rest, "/"); top != "sdksandbox" {
			return 0, "", false
		}
	default:
		return 0, "", false
	}
	n, err := strconv.ParseUint(number, 10, 32)
	return uint32(n), rest, err == nil
}

func appFile(name string) (AppFile, bool) {
	user, rest, ok := cutAppRoot(name)
	if !ok || rest == "" {
		return AppFile{}, false
	}
	pkg, within, _ := strings.Cut(rest, "/")
	return AppFile{Package: pkg, User: user, Dir: name[:len(name)-len(rest)] + pkg, Within: within}, true
}
