package firststage

import (
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/modules"
)

// loadModules loads the root's list of modules, if it has one.
func loadModules(log *klog.Logger, params bootparams.Params, recovery bool) error {
	const base = "/lib/modules"
	var uts unix.Utsname
	if !exists(base) || unix.Uname(&uts) != nil {
		return nil
	}
	lists := []string{"modules.load"}
	if params.Get("mode") == "charger" {
		lists = []string{"modules.load.charger", "modules.load"}
	} else if recovery {
		lists = []string{"modules.load.recovery", "modules.load"}
	}
	for _, dir := range moduleDirs(base, unix.ByteSliceToString(uts.Release[:])) {
		for _, list := range lists {
			if exists(dir + "/" + list) {
				return modules.Open(log, params, dir).LoadList(list)
			}
		}
	}
	return nil
}

// moduleDirs lists the folders that may hold a kernel's modules, best first:
// that of its very release, those of its series ("6.1", "6.1-gki"), and base.
func moduleDirs(base, release string) []string {
	dirs := []string{base + "/" + release}
	all, _ := os.ReadDir(base)
	for _, d := range all {
		if d.IsDir() && d.Name() != release && series(d.Name()) == series(release) {
			dirs = append(dirs, base+"/"+d.Name())
		}
	}
	return append(dirs, base)
}

// series returns "6.1" for "6.1.0-9-arm64".
func series(release string) string {
	major, rest, _ := strings.Cut(release, ".")
	return major + "." + strings.TrimSuffix(rest, strings.TrimLeft(rest, "0123456789"))
}
