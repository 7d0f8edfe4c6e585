package rc

import (
	"slices"

	"github.com/seinit/seinit/internal/format/release"
)

// bootFolders returns, in order, the folders whose files init reads without an import.
func bootFolders(api release.API) []string {
	partitions := []string{"/system", "/system_ext", "/vendor", "/odm", "/product"}
	if api >= release.Android9 && api < release.Android12 {
		// Android 11 renamed product_services to system_ext, and moved it up.
		partitions = []string{"/system", "/system_ext", "/product", "/product_services", "/odm", "/vendor"}
		if api < release.Android11 {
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
	if p.release >= release.Android7 {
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
