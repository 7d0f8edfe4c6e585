package firststage

import (
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/modules"
	"github.com/seinit/seinit/internal/ueventd/devices"
	"github.com/seinit/seinit/pkg/source"
)

// startModules loads the root's list of modules, if it has one. A list whose
// order does not matter is still being loaded when it returns.
func startModules(log *klog.Logger, params bootparams.Params, recovery bool) *modules.Batch {
	const base = "/lib/modules"
	var uts unix.Utsname
	if !exists(base) || unix.Uname(&uts) != nil {
		return new(modules.Batch)
	}
	lists := []string{"modules.load"}
	if params.Get("mode") == "charger" {
		lists = []string{"modules.load.charger", "modules.load"}
	} else if recovery {
		lists = []string{"modules.load.recovery", "modules.load"}
	}
	for _, dir := range moduleDirs(base, unix.ByteSliceToString(uts.Release[:]), os.Getpagesize()) {
		for _, list := range lists {
			if !exists(dir + "/" + list) {
				continue
			}
			if params.Get("load_modules_parallel") == "true" {
				runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 4)) // a module keeps one while it waits for its device
				return modules.Open(log, params, dir).StartList(list)
			}
			return &modules.Batch{Err: modules.Open(log, params, dir).LoadList(list)}
		}
	}
	return new(modules.Batch)
}

// waitForBlock is devices.WaitForBlock, with a timeout that begins when all modules are
// loaded. It looks after each of them, so that work on the disk can go on beside the rest.
func (s *stage) waitForBlock(paths []string, timeout time.Duration) (missing []string, err error) {
	for loading := true; loading; loading = s.drivers.Next() {
		if missing, err = devices.WaitForBlock(s.log, s.params, paths, 0); err == nil && s.knowsBootDisk() {
			return nil, nil
		}
	}
	if timeout == 0 {
		return missing, err
	}
	return devices.WaitForBlock(s.log, s.params, paths, timeout)
}

// knowsBootDisk reports whether the links are there from which ueventd learns it.
func (s *stage) knowsBootDisk() bool {
	return s.params.Get("boot_part_uuid") == "" || exists("/dev/block/by-name")
}

// awaitVerity waits for dm-verity and for the drivers of hashes.
func (s *stage) awaitVerity() {
	s.loadHashDriver()
	s.drivers.Await(func(name string) bool { return name == "dm_verity" || strings.Contains(name, "sha") })
	if state, _ := source.ReadFile("/sys/module/dm_verity/initstate"); state != "live\n" {
		s.drivers.Wait() // another line may bring it
	}
}

// moduleDirs lists the folders that may hold a kernel's modules, best first:
// that of its very release, those of its series ("6.1", "6.1-gki"), and base.
// A folder for pages other than 4 KiB says so, as in "6.1-gki_16k".
func moduleDirs(base, release string, pageSize int) []string {
	var suffix string
	if pageSize != 4<<10 {
		suffix = "_" + strconv.Itoa(pageSize>>10) + "k"
	}
	var fitting, unmarked []string
	all, _ := os.ReadDir(base)
	for _, d := range all {
		switch name := d.Name(); {
		case !d.IsDir() || name == release || name == release+suffix || series(name) != series(release):
		case pageSuffix(name) == suffix:
			fitting = append(fitting, base+"/"+name)
		case pageSuffix(name) == "":
			unmarked = append(unmarked, base+"/"+name)
		}
	}
	exact := slices.Compact([]string{base + "/" + release + suffix, base + "/" + release})
	return slices.Concat(exact, fitting, unmarked, []string{base})
}

func pageSuffix(name string) string {
	for _, suffix := range []string{"_16k", "_64k"} {
		if strings.HasSuffix(name, suffix) {
			return suffix
		}
	}
	return ""
}

// series returns "6.1" for "6.1.0-9-arm64".
func series(release string) string {
	major, rest, _ := strings.Cut(release, ".")
	return major + "." + strings.TrimSuffix(rest, strings.TrimLeft(rest, "0123456789"))
}
