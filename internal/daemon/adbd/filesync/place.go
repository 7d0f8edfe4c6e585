package filesync

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// A place is where a file goes, with the links to its folder followed.
type place string

// inImage reports whether the place is on a partition that a build writes. A file
// that is pushed there should be as the build would have made it.
func (p place) inImage() bool {
	top, _, _ := strings.Cut(strings.TrimPrefix(string(p), "/"), "/")
	return slices.Contains([]string{"system", "system_ext", "product", "vendor", "odm"}, top)
}

// own sets a new file's owner and mode, as far as its file system has them. In the
// image, those and the capabilities are the ones of the file that it replaces.
func (p place) own(f *os.File, hostMode uint32) (err error) {
	const shellGID = 2000
	// As on Android, everyone gets the owner's rights, and the policy does the rest.
	mode := hostMode & 0o777
	mode |= mode >> 3 & 0o070
	mode |= mode >> 3 & 0o007
	var old unix.Stat_t
	switch {
	case !p.inImage():
	case unix.Lstat(string(p), &old) == nil && old.Mode&unix.S_IFMT == unix.S_IFREG:
		_, mode = f.Chown(int(old.Uid), int(old.Gid)), old.Mode&0o7777
		err = p.copyCapabilities(f) // a change of owner clears them
	case strings.Contains(string(p), "/bin/") || strings.Contains(string(p), "/xbin/"):
		_, mode = f.Chown(0, shellGID), 0o755
	default:
		mode &= 0o755 // init reads no file that others may write
	}
	_ = unix.Fchmod(int(f.Fd()), mode)
	return err
}

func (p place) copyCapabilities(to *os.File) error {
	const attribute = "security.capability"
	value := make([]byte, 64)
	n, err := unix.Lgetxattr(string(p), attribute, value)
	if err == nil {
		err = unix.Fsetxattr(int(to.Fd()), attribute, value[:n], 0)
	}
	if err == nil || errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	return &fs.PathError{Op: "keep the capabilities of", Path: string(p), Err: err}
}

// A labeller gives new files in the image the labels of file_contexts. Elsewhere
// the policy chooses, as it does for the shell's own files.
type labeller struct{ contexts *label.Contexts }

// create calls build with the label of name in force, after making the missing folders.
func (l *labeller) create(name string, fileType uint32, build func() error) (place, error) {
	dir, base := path.Split(name)
	resolved, err := filepath.EvalSymlinks(dir + ".")
	if parent := strings.TrimRight(dir, "/"); errors.Is(err, fs.ErrNotExist) && parent != "" {
		_, err = l.create(parent, unix.S_IFDIR, func() error { return os.Mkdir(parent, 0o755) })
		if err == nil || errors.Is(err, fs.ErrExist) {
			resolved, err = filepath.EvalSymlinks(parent)
		}
	}
	if err != nil {
		return "", err
	}
	p := place(path.Join("/", resolved, base)) // the working folder is the root
	if !p.inImage() {
		return p, build()
	}
	// Setting a label is denied where there is no remounting, and would hide the cause.
	if sfs := new(unix.Statfs_t); unix.Statfs(resolved, sfs) == nil && sfs.Flags&unix.ST_RDONLY != 0 {
		return p, &fs.PathError{Op: "create", Path: name, Err: unix.EROFS}
	}
	if l.contexts == nil {
		l.contexts, _ = label.Load(tree.Device()) // init has reported its faults
	}
	types := map[uint32]label.Type{unix.S_IFREG: label.File, unix.S_IFDIR: label.Dir, unix.S_IFLNK: label.Symlink}
	context, err := l.contexts.Find(string(p), types[fileType])
	if err != nil {
		return p, err
	}
	return p, selinux.WithFileCreate(context, build)
}
