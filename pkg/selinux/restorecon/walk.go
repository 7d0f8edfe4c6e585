package restorecon

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/dirent"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/label"
)

const (
	maxDepth  = 256 // each level holds a descriptor
	maxErrors = 16
)

// A folder is open. Its prefix leads to it wherever it has been moved.
type folder struct {
	fd     int
	prefix string
	given  string // the label that this walk has just given it, if any
}

type file struct {
	in   folder
	name string
	path string // as the rules know it
	typ  label.Type
}

type walk struct {
	Options
	labels   *label.Contexts // if nil, all files get context
	context  string
	device   uint64
	fixed    bool // the walk stays on a file system in which only the kernel makes names
	errs     []error
	failures int
}

// fail records an error, unless it only says that the file has gone.
func (w *walk) fail(op string, f file, err error) {
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		err = pathErr.Err
	}
	if errors.Is(err, unix.ENOENT) {
		return
	}
	if w.failures++; len(w.errs) < maxErrors {
		w.errs = append(w.errs, &os.PathError{Op: op, Path: f.path, Err: err})
	}
}

func (w *walk) visit(f file, depth int) {
	var st unix.Stat_t
	if f.typ == label.Any { // the file system does not list types
		if err := unix.Fstatat(f.in.fd, f.name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			w.fail("relabel", f, err)
			return
		}
		f.typ = typeOf(st.Mode)
	}
	want, err := w.wanted(f)
	if err != nil {
		w.fail("find a label for", f, errors.New(err.Error())) // whatever is absent, it is not this file
		return
	}
	descend := w.Recursive && f.typ == label.Dir && w.enters(f.path)
	if want == "" && !descend {
		return
	}
	// Only a folder is worth the call: a file is seldom a mount point.
	if depth > 0 && f.typ == label.Dir && !w.CrossFilesystems {
		if err := unix.Fstatat(f.in.fd, f.name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			w.fail("relabel", f, err)
			return
		}
		if uint64(st.Dev) != w.device {
			if w.SkipMounts || w.labels == nil {
				return
			}
			descend = false
		}
	}
	if want != "" && !w.relabel(f, want) {
		want = ""
	}
	if descend {
		w.descend(f, want, depth)
	}
}

func (w *walk) wanted(f file) (string, error) {
	if w.labels == nil {
		return w.context, nil
	}
	if app, ok := appFile(f.path); ok && (app.Within != "" || f.typ == label.Dir) {
		if w.App == nil {
			return "", errors.New("it is an app's data, and seapp_contexts is not in use")
		}
		return w.App(app)
	}
	return w.labels.Find(f.path, f.typ)
}

func (w *walk) enters(dir string) bool {
	if w.labels == nil {
		return true
	}
	if w.SkipCE && isCE(dir) {
		return false
	}
	if _, rest, ok := cutAppRoot(dir); ok {
		return w.AppData || rest != ""
	}
	return w.labels.LabelsBelow(dir) || w.AppData && leadsToUsers(dir)
}

// relabel reports whether it has set the label.
func (w *walk) relabel(f file, want string) bool {
	name := f.in.prefix + f.name
	// In /sys, a file lacks the label that its folder has just lacked, so it is not asked.
	// Gain: asking makes the default image's coldboot 11% longer.
	// Risk: one needless denial, if the file does have the label and the policy lacks relabelfrom for it.
	if w.fixed && want == f.in.given && w.Changed == nil && selinux.SetFileLabel(name, want) == nil {
		return true
	}
	have, err := selinux.FileLabel(name)
	if err != nil && !errors.Is(err, unix.ENODATA) {
		w.fail("get the label of", f, err)
		return false
	}
	if have == want || w.labels != nil && w.Recursive && !w.AppData && keepsUserLevel(f, have) {
		return false
	}
	if !w.DryRun {
		if err := selinux.SetFileLabel(name, want); err != nil {
			if errors.Is(err, unix.EINVAL) {
				err = errors.New("the policy does not define that context")
			}
			w.fail("set the label "+want+" on", f, err)
			return false
		}
	}
	if w.Changed != nil {
		w.Changed(f.path, have, want)
	}
	return !w.DryRun
}

func (w *walk) descend(dir file, given string, depth int) {
	if depth == maxDepth {
		w.fail("relabel", dir, fmt.Errorf("folders nest deeper than the limit of %d", maxDepth))
		return
	}
	fd, err := unix.Openat(dir.in.fd, dir.name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		w.fail("open", dir, err)
		return
	}
	defer unix.Close(fd) //nolint:errcheck // only read
	digest, done := w.checkDigest(fd, dir.path)
	if done {
		return
	}
	failures, parent := w.failures, strings.TrimSuffix(dir.path, "/")+"/"
	in := folder{fd, parent, given}
	if !w.fixed {
		in.prefix = procPath(fd) + "/"
	}
	err = dirent.Read(fd, func(name string, kind uint8) {
		w.visit(file{in, name, parent + name, types[kind&15]}, depth+1)
	})
	if err != nil {
		w.fail("list", dir, err)
	}
	if w.failures == failures {
		w.storeDigest(fd, digest)
	}
}
