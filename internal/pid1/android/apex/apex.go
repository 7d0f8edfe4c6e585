// Package apex is init's share of Android's APEXes: the mount namespaces in which
// they appear, the flattened ones that init mounts itself, and their rc files.
package apex

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/apexfile"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/source"
)

const (
	// Dir is where APEXes are mounted.
	Dir = "/apex"
	// ListFile describes those that are.
	ListFile = Dir + "/apex-info-list.xml"
	// Daemon mounts the .apex files.
	Daemon = "/system/bin/apexd"

	bootstrapDir = "/bootstrap-apex"
	linkerDir    = "/linkerconfig"
)

func exists(name string) bool { return unix.Access(name, unix.F_OK) == nil }

// MountFlattened mounts the APEXes that are plain folders, if that is init's job:
// in Android 11 and 12, and wherever there is no apexd.
func MountFlattened(p release.Profile, relabel func(string) error) error {
	if !exists(Dir) || exists(Daemon) && !p.Has(release.InitMountsFlattened) {
		return nil
	}
	var list []apexfile.Active
	var errs []error
	for _, partition := range []string{"/system", "/system_ext", "/product", "/vendor"} {
		for _, name := range folders(partition + Dir) {
			a := apexfile.Active{Path: partition + Dir + "/" + name}
			if err := mount(&a); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", a.Path, err))
				continue
			}
			list = append(list, a)
		}
	}
	if list != nil && p.Has(release.APEXList) {
		errs = append(errs, os.WriteFile(ListFile, []byte(apexfile.FormatList(list)), 0o644), relabel(ListFile))
	}
	return errors.Join(errs...)
}

func mount(a *apexfile.Active) error {
	data, err := os.ReadFile(a.Path + "/" + apexfile.ManifestFile)
	if err != nil {
		return err
	}
	if a.Manifest, err = apexfile.ParseManifest(data); err != nil {
		return fmt.Errorf("%s: %w", apexfile.ManifestFile, err)
	}
	target := Dir + "/" + a.Name
	if err := os.Mkdir(target, 0o755); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	return os.NewSyscallError("mount", unix.Mount(a.Path, target, "", unix.MS_BIND, ""))
}

func folders(dir string) (names []string) {
	entries, _ := os.ReadDir(dir) // most systems have none
	for _, e := range entries {
		if e.IsDir() && e.Name()[0] != '.' {
			names = append(names, e.Name())
		}
	}
	return names
}

// Mounted names the APEXes in Dir. apexd also mounts each as NAME@VERSION.
func Mounted(p release.Profile) (names []string) {
	for _, name := range folders(Dir) {
		if !strings.Contains(name, "@") && (name != "sharedlibs" || !p.Has(release.SharedLibsSkipped)) {
			names = append(names, name)
		}
	}
	return names
}

// RCFiles returns the rc files of a mounted APEX that a release reads.
func RCFiles(name string, p release.Profile) []string {
	dir := Dir + "/" + name + "/etc/"
	entries, _ := os.ReadDir(dir) // it need not have one
	var files []string
	for _, e := range entries {
		if !e.IsDir() {
			files = append(files, dir+e.Name())
		}
	}
	if !p.Has(release.VersionedRC) {
		return apexfile.ChooseRC(files, 0)
	}
	return apexfile.ChooseRC(files, p.Level())
}

// IsVendors reports whether an APEX came with /vendor or /odm.
func IsVendors(name string) bool {
	list, _ := source.ReadFile(ListFile) // without it, none is known to
	origin := apexfile.Origin(list, name)
	return strings.HasPrefix(origin, "/vendor/") || strings.HasPrefix(origin, "/odm/")
}
