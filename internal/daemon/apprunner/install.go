package apprunner

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/linux/atomicfile"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/app"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/tree"
)

func dataDir(user uint32, name string) string {
	if user == 0 {
		return "/data/data/" + name
	}
	return fmt.Sprintf("/data/user/%d/%s", user, name)
}

// install lists the package and returns its data folder, which has the given
// context. Every step can be repeated, so the next start mends a power cut.
func install(contexts *app.Contexts, a app.App, context string) (string, error) {
	listDir, err := os.Open(path.Dir(app.PackagesList))
	if err != nil {
		return "", err
	}
	defer listDir.Close()
	if err := unix.Flock(int(listDir.Fd()), unix.LOCK_EX); err != nil {
		return "", &os.PathError{Op: "lock", Path: listDir.Name(), Err: err}
	}
	dir := dataDir(a.UID/ids.PerUser, a.Name)
	var st unix.Stat_t
	if unix.Lstat(dir, &st) == nil && (st.Mode&unix.S_IFMT != unix.S_IFDIR || st.Uid != 0 && st.Uid != a.UID) {
		return "", fmt.Errorf("%s is not a folder of uid %d: it belongs to uid %d", dir, a.UID, st.Uid)
	}
	if err := list(tree.Device(), a); err != nil {
		return "", err
	}
	unix.Umask(0)
	if err := os.Mkdir(path.Dir(dir), 0o771); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	err = selinux.WithFileCreate(context, func() error { return os.Mkdir(dir, 0o700) })
	if errors.Is(err, fs.ErrExist) {
		err = relabel(contexts, a, dir, context)
	}
	if err == nil && st.Uid != a.UID {
		err = os.Lchown(dir, int(a.UID), int(a.UID))
	}
	return dir, err
}

// relabel follows a change of seinfo or of the rules. The folder itself comes
// last, since its label is what says that the work is done.
func relabel(contexts *app.Contexts, a app.App, dir, context string) error {
	if have, err := selinux.FileLabel(dir); err != nil || have == context {
		return err
	}
	labels, problems := label.Load(tree.Device())
	if err := problems.Err(); err != nil {
		return err
	}
	err := restorecon.Restore(labels, dir, restorecon.Options{
		Recursive: true, Force: true, AppData: true,
		App: func(f restorecon.AppFile) (string, error) {
			if a.Path = f.Within; a.Path == "" {
				return "", nil
			}
			return contexts.Data(a)
		},
	})
	if err != nil {
		return err
	}
	return selinux.SetFileLabel(dir, context)
}

// list records the package's uid and seinfo, by which restorecon labels its data.
func list(root tree.Root, a app.App) error {
	packages, err := app.Packages(root)
	if err != nil {
		return err
	}
	appID := a.UID % ids.PerUser
	known, listed := packages[a.Name]
	switch {
	case listed && known.UID%ids.PerUser != appID:
		return fmt.Errorf("%s gives %s the uid %d, not %d", app.PackagesList, a.Name, known.UID, appID)
	case listed && known.Seinfo == a.Seinfo:
		return nil
	}
	old, err := root.ReadText(app.PackagesList)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var text []byte
	for line := range strings.Lines(old) {
		if f := strings.Fields(line); len(f) == 0 || f[0] != a.Name {
			text = append(text, line...)
		}
	}
	text = fmt.Appendf(text, "%s %d 0 %s %s none\n", a.Name, appID, dataDir(0, a.Name), a.Seinfo)

	return atomicfile.Write(root.Path(app.PackagesList), 0o640, text)
}
