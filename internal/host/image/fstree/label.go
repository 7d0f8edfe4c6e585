package fstree

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"syscall"

	"github.com/seinit/seinit/pkg/selinux/label"
)

// Label gives each node its context. One whose rule says <<none>> gets that of
// its folder, as it would if made on the device. One that no rule matches is
// an error, since nothing could use it.
func (t Tree) Label(contexts *label.Contexts) error {
	const maxErrors = 10
	types := map[uint32]label.Type{syscall.S_IFREG: label.File, syscall.S_IFDIR: label.Dir, syscall.S_IFLNK: label.Symlink}
	var errs []error
	for _, name := range t.Paths() {
		n := t[name]
		if context, err := contexts.Find(name, types[n.Type()]); err != nil {
			return err
		} else if context != "" {
			n.Label = context
		} else if len(contexts.Matches(name, types[n.Type()])) > 0 {
			n.Label = t[path.Dir(name)].Label
		} else if len(errs) < maxErrors {
			errs = append(errs, fmt.Errorf("%s: no rule of file_contexts matches %s; add one to an overlay's sepolicy/file_contexts",
				cmp.Or(n.Origin, "image"), name))
		}
	}
	return errors.Join(errs...)
}
