package debian

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// installers are needed only by install scripts, or by an init that is not
// ours. apt is told that they are there, and so leaves out what they need too.
func installers() []string {
	return strings.Fields(`adduser base-files base-passwd dbconfig-common debconf debconf-2.0 dpkg init-system-helpers install-info
		libpam-runtime libpam-systemd default-logind logrotate lsb-base passwd runit-helper sensible-utils
		systemd systemd-sysv systemd-sysusers systemd-tmpfiles sysuser-helper sysvinit-utils ucf udev`)
}

// resolve has apt choose the packages that the named ones need in order to run, and returns them all.
func (a *apt) resolve(ctx context.Context, names []string) (map[string]Package, error) {
	if _, err := a.show(ctx, names); err != nil {
		return nil, err
	}
	var status strings.Builder
	for _, name := range installers() {
		if !slices.Contains(names, name) {
			fmt.Fprintf(&status, "Package: %s\nStatus: install ok installed\nArchitecture: all\nMulti-Arch: foreign\nVersion: 999:0\n\n", name)
		}
	}
	file := filepath.Join(a.dir, "installers")
	if err := os.WriteFile(file, []byte(status.String()), 0o644); err != nil {
		return nil, err
	}
	plan, stderr, err := a.run(ctx, a.dir, "apt-get", append([]string{
		"-o", "Dir::State::status=" + file, "-o", "Dir::Cache::pkgcache=", "--simulate", "--no-install-recommends", "install", "--",
	}, names...)...)
	if err != nil {
		return nil, fmt.Errorf("apt cannot install %s together:\n%s", strings.Join(names, ", "), strings.TrimSpace(plan+stderr))
	}
	chosen := map[string]bool{}
	for line := range strings.Lines(plan) {
		if words := strings.Fields(line); len(words) > 1 && words[0] == "Inst" {
			chosen[words[1]] = true
		}
	}
	return a.show(ctx, slices.Sorted(maps.Keys(chosen)))
}

// Dir returns the folder in which one package is unpacked. That of a whole one has its install scripts in DEBIAN/.
func (s *Set) Dir(name string) string { return s.dirs[name] }
