// Package install lays whole Debian packages out in a tree. It runs none of
// their scripts, and adds what such scripts usually leave behind.
package install

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// Options has what compiling Python takes.
type Options struct {
	Cache cache.Cache
	// Host is for fetching programs that run on this host. Its Arch is filled in.
	Host debian.Options
}

const (
	// factory keeps the files that packages have below /var, as systemd's convention is.
	factory = "/usr/share/factory"
	// varRC is read after packages.rc, which makes /var.
	varRC = "/system/etc/init/packages_var.rc"
)

// unwanted matches manuals, what is for another init or for Debian's own tools, and what the image has its own of.
var unwanted = regexp.MustCompile(`^(DEBIAN|usr/share/(man|info|lintian|bug|doc-base|bash-completion|zsh)|` +
	`etc/(init|init\.d|selinux|sv|runit|mke2fs\.conf|mkshrc|os-release))$`)

func isUnwanted(name string) bool {
	top, _, _ := strings.Cut(name, "/")
	document, _ := path.Match("usr/share/doc/*/*", name)
	return unwanted.MatchString(name) || document && path.Base(name) != "copyright" ||
		!slices.Contains([]string{"bin", "etc", "lib", "opt", "sbin", "usr", "var"}, top)
}

// Packages adds the whole packages of a set to root, which has its /bin, /etc and /lib already.
func Packages(ctx context.Context, root fstree.Tree, set *debian.Set, opts Options) error {
	var folders []string
	for _, name := range set.Whole {
		more, err := unpack(root, set.Dir(name), set.Packages[name].SHA256)
		if err != nil {
			return fmt.Errorf("package %s: %w", name, err)
		}
		folders = append(folders, more...)
	}
	return cmp.Or(
		addAlternatives(root, set), addSettings(root, set), addLibraryFolders(root), mergeUsr(root), addShells(root), addVarFolders(root, folders),
		compilePython(ctx, root, set, opts),
	)
}

// unpack adds a package's files, and returns its folders below /var.
func unpack(root fstree.Tree, dir, hash string) (folders []string, err error) {
	err = fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error {
		switch {
		case err != nil || name == ".":
			return err
		case isUnwanted(name) && d.IsDir():
			return fs.SkipDir
		case isUnwanted(name):
			return nil
		}
		info, err := d.Info()
		if err != nil {
			return err
		}
		// Nothing is setuid, and everything is root's, until fs_config says otherwise.
		to, n := inUsr("/"+name), fstree.FixedFile(0o644|0o111*uint32(info.Mode()>>6&1), filepath.Join(dir, name), hash+name)
		if !d.Type().IsRegular() {
			if n, err = fstree.Read(os.DirFS(dir), dir, name); err != nil {
				return err
			}
		}
		if target := string(n.Data); n.Type() == syscall.S_IFLNK {
			// /etc is itself a link, and /lib has moved, so a way up from them would end elsewhere.
			if strings.HasPrefix(target, "../") {
				target = path.Join("/", path.Dir(name), target)
			}
			// Debian 12 has links from /usr/bin/NAME to /bin/NAME, and the reverse.
			if n.Data = []byte(inUsr(target)); inUsr(target) == to {
				return nil
			}
		}
		if strings.HasPrefix(to+"/", "/var/") {
			if d.IsDir() {
				folders = append(folders, to)
				return nil
			}
			to = factory + to
		}
		return root.Put(to, n)
	})
	return folders, err
}

// inUsr gives a path as it is on a Debian whose /bin, /sbin and /lib are links into /usr.
func inUsr(name string) string {
	if slices.ContainsFunc([]string{"/bin/", "/sbin/", "/lib/"}, func(dir string) bool { return strings.HasPrefix(name+"/", dir) }) {
		return "/usr" + name
	}
	return name
}

// link adds a symlink, unless the name is taken.
func link(root fstree.Tree, name, target string) error {
	if dir, _ := root.Resolve(path.Dir(name)); root[path.Join(dir, path.Base(name))] != nil {
		return nil
	}
	return root.Put(name, fstree.Symlink(target))
}

func entries(root fstree.Tree, dir string) (names []string) {
	dir, _ = root.Resolve(dir)
	for name := range root {
		if rest, ok := strings.CutPrefix(name, dir+"/"); ok && !strings.Contains(rest, "/") {
			names = append(names, rest)
		}
	}
	slices.Sort(names)
	return names
}

// mergeUsr has each name in /usr/bin, /usr/sbin and /usr/lib work without the /usr,
// which also puts the programs on the PATH. Scripts find the image's own shell and utilities in /usr/bin.
func mergeUsr(root fstree.Tree) (err error) {
	for _, name := range entries(root, "/bin") {
		err = errors.Join(err, link(root, "/usr/bin/"+name, "/system/bin/"+name))
	}
	for _, pair := range [][2]string{{"/bin/", "/usr/bin/"}, {"/bin/", "/usr/sbin/"}, {"/sbin/", "/usr/sbin/"}, {"/lib/", "/usr/lib/"}} {
		for _, name := range entries(root, pair[1]) {
			err = errors.Join(err, link(root, pair[0]+name, pair[1]+name))
		}
	}
	return err
}

// addLibraryFolders does what ldconfig's cache would: the loader finds the libraries in the folders that packages name.
func addLibraryFolders(root fstree.Tree) (err error) {
	const dir = "/etc/ld.so.conf.d/"
	for _, file := range entries(root, dir) {
		text, readErr := root.Text(dir + file)
		err = errors.Join(err, readErr)
		for line := range strings.Lines(text) {
			folder := inUsr(strings.TrimSpace(line))
			if own, _ := path.Match("/usr/lib/*-linux-gnu*", folder); own || !path.IsAbs(folder) {
				continue
			}
			for _, name := range entries(root, folder) {
				if strings.Contains(name, ".so") {
					err = errors.Join(err, link(root, "/usr/lib/"+name, folder+"/"+name))
				}
			}
		}
	}
	return err
}

// addShells writes the list that a login server checks a user's shell against.
func addShells(root fstree.Tree) error {
	const dir = "/usr/share/debianutils/shells.d/"
	shells := "/bin/sh\n/system/bin/sh\n/usr/bin/sh\n"
	for _, name := range entries(root, dir) {
		text, err := root.Text(dir + name)
		if err != nil {
			return err
		}
		for shell := range strings.FieldsSeq(text) {
			shells += "/bin/" + path.Base(shell) + "\n" + inUsr(shell) + "\n"
		}
	}
	return root.Put("/etc/shells", fstree.File(0o644, []byte(shells)))
}

// addVarFolders has init make the packages' folders, since /data may be new at any boot.
func addVarFolders(root fstree.Tree, folders []string) error {
	text := "# The packages' folders below /var.\non post-fs-data\n"
	slices.Sort(folders)
	for _, name := range slices.Compact(folders) {
		if !strings.HasPrefix(name+"/", "/var/run/") && !strings.HasPrefix(name+"/", "/var/lock/") && name != "/var/tmp" {
			text += fmt.Sprintf("    mkdir %q\n", "/data"+name)
		}
	}
	return root.Put(varRC, fstree.File(0o644, []byte(text)))
}
