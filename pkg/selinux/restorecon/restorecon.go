// Package restorecon gives files the labels that file_contexts asks for.
//
// It reaches each file through its open folder, so it follows no symlink, not
// even one that is swapped in during the walk. That needs /proc. In /sys, where
// nobody can swap one in, it takes the shorter way by name. It descends
// at most 256 folders below the path given.
package restorecon

import (
	"errors"
	"fmt"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/selinux/label"
)

// Options say what Restore does. The zero Options relabel one file.
type Options struct {
	Recursive        bool
	Force            bool // visit folders that their digest says are done
	SkipCE           bool // stay out of the users' credential-encrypted folders
	CrossFilesystems bool // without it, only the root of another file system is labelled
	SkipMounts       bool // and with this, not even that
	AppData          bool // descend into /data/data and its like
	DryRun           bool // change nothing, but call Changed
	LeaveDigests     bool // heed digests but write none, which takes CAP_SYS_ADMIN

	// App returns the label of a file in an app's data folder, or "" to leave
	// it alone. Without App such a file is an error: file_contexts would take
	// away the categories that keep apps apart.
	App func(AppFile) (string, error)
	// Changed, if set, hears of each file that was relabelled.
	Changed func(path, from, to string)
}

// AppFile is an app's data folder, or a file in it.
type AppFile struct {
	Package string
	User    uint32 // the Android user, such as 10 for /data/user/10
	Dir     string // the app's data folder
	Within  string // the file's path below Dir; "" for Dir itself
}

// ParseArgs reads the arguments of the rc commands restorecon and
// restorecon_recursive: flags, then paths.
func ParseArgs(args []string) (opts Options, paths []string, err error) {
	for _, arg := range args {
		switch {
		case !strings.HasPrefix(arg, "--"):
			paths = append(paths, arg)
		case paths != nil:
			return opts, nil, fmt.Errorf("%s must come before the paths", arg)
		case arg == "--recursive":
			opts.Recursive = true
		case arg == "--skip-ce":
			opts.SkipCE = true
		case arg == "--cross-filesystems":
			opts.CrossFilesystems = true
		case arg == "--force":
			opts.Force = true
		case arg == "--data-data":
			opts.AppData = true
		default:
			return opts, nil, fmt.Errorf("no flag %s: there are --recursive, --skip-ce, --cross-filesystems, --force and --data-data", arg)
		}
	}
	return opts, paths, nil
}

// Restore relabels the file at name, which may be a symlink. Symlinks among its
// folders are resolved, and the rules are asked about the place they lead to.
//
// A file that fails does not end the walk. The error names the first few, and
// matches fs.ErrNotExist if name is absent.
func Restore(labels *label.Contexts, name string, opts Options) error {
	return (&walk{Options: opts, labels: labels}).start(name, "")
}

// Set is Restore with one context for all files, as chcon does it. Of the
// options it heeds Recursive, CrossFilesystems, DryRun and Changed.
func Set(context, name string, opts Options) error {
	return (&walk{Options: opts, context: context}).start(name, "")
}

// start takes the folder root, which has no symlink in its path, for "/".
func (w *walk) start(name, root string) error {
	dir, base := split(name)
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	var st unix.Stat_t
	if err == nil {
		defer unix.Close(fd) //nolint:errcheck // only a path
		err = unix.Fstatat(fd, base, &st, unix.AT_SYMLINK_NOFOLLOW)
	}
	if err != nil {
		return &os.PathError{Op: "relabel", Path: name, Err: err}
	}
	// Asking the kernel where the open folder is leaves no moment in which to redirect it.
	resolved, err := os.Readlink(procPath(fd))
	if err != nil {
		// Not wrapped: it is not name that is absent.
		return errors.New("relabel " + name + ": is /proc mounted? " + err.Error())
	}
	f := file{folder{fd: fd, prefix: procPath(fd) + "/"}, base, path.Join("/", strings.TrimPrefix(resolved, root), base), typeOf(st.Mode)}
	w.device = uint64(st.Dev)
	w.fixed = !w.CrossFilesystems && w.Recursive && root == "" && f.typ == label.Dir && inSys(f.path, w.device)
	w.visit(f, 0)
	if w.failures > len(w.errs) {
		w.errs = append(w.errs, fmt.Errorf("and %d more files", w.failures-len(w.errs)))
	}
	return errors.Join(w.errs...)
}

// split is path.Split that takes "link/" for the link, and ".." for a folder.
func split(name string) (dir, base string) {
	switch dir, base = path.Split(strings.TrimRight(name, "/")); {
	case base == "" || base == "." || base == "..":
		return name, "."
	case dir == "":
		return ".", base
	}
	return dir, base
}

// inSys reports whether a path on the given device belongs to /sys itself, and to nothing that is mounted there.
func inSys(name string, device uint64) bool {
	var sys unix.Stat_t
	return strings.HasPrefix(name+"/", "/sys/") && unix.Lstat("/sys", &sys) == nil && uint64(sys.Dev) == device
}

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// types is indexed by a folder entry's DT_ number, which is a mode's S_IF bits shifted.
var types = [16]label.Type{
	unix.DT_REG: label.File, unix.DT_DIR: label.Dir, unix.DT_CHR: label.Char, unix.DT_BLK: label.Block,
	unix.DT_LNK: label.Symlink, unix.DT_SOCK: label.Socket, unix.DT_FIFO: label.FIFO,
}

func typeOf(mode uint32) label.Type { return types[(mode&unix.S_IFMT)>>12] }
