package app

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"sync"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// PackagesList is the file that gives each installed package's uid and seinfo.
// Its lines are Android's: NAME UID DEBUGGABLE DATA-FOLDER SEINFO GROUPS...
const PackagesList = "/data/system/packages.list"

// Packages reads a tree's PackagesList, which may be absent.
func Packages(root tree.Root) (map[string]App, error) {
	text, err := root.ReadText(PackagesList)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	packages := map[string]App{}
	for pos, line := range source.Lines(root.Path(PackagesList), text) {
		f := source.AppendFields(nil, line)
		if len(f) < 5 {
			return nil, fmt.Errorf("%s: want NAME UID DEBUGGABLE DATA-FOLDER SEINFO", pos)
		}
		uid, err := strconv.ParseUint(f[1], 10, 32)
		if err != nil {
			return nil, fmt.Errorf("%s: the uid %q is not a number", pos, f[1])
		}
		packages[f[0]] = App{Name: f[0], UID: uint32(uid), Seinfo: f[4]}
	}
	return packages, nil
}

// DataLabels returns a value for restorecon.Options.App. It reads the tree's
// seapp_contexts and PackagesList once, when first asked. A package that is not
// listed is an error.
func DataLabels(root tree.Root) func(restorecon.AppFile) (string, error) {
	var (
		contexts *Contexts
		packages map[string]App
	)
	load := sync.OnceValue(func() (err error) {
		var problems source.Problems
		contexts, problems = Load(root)
		packages, err = Packages(root)
		return errors.Join(problems.Err(), err)
	})
	return func(f restorecon.AppFile) (string, error) {
		if err := load(); err != nil {
			return "", err
		}
		a, ok := packages[f.Package]
		if !ok {
			return "", fmt.Errorf("%s lists no package %q", PackagesList, f.Package)
		}
		a.UID, a.Path = f.User*ids.PerUser+a.UID%ids.PerUser, f.Within
		if root.Dir() == tree.Device().Dir() {
			a.Boolean = KernelBoolean
		}
		return contexts.Data(a)
	}
}

// KernelBoolean is an App's Boolean on a running system.
func KernelBoolean(name string) bool {
	on, err := selinux.Boolean(name)
	return on && err == nil
}
