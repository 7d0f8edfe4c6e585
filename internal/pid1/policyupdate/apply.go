package policyupdate

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/bundle/vet"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// kernel is the seam for tests.
type kernel interface {
	// Policy returns the policy in force.
	Policy() ([]byte, error)
	Load(policy []byte) error
}

type selinuxfs struct{}

func (selinuxfs) Policy() ([]byte, error)  { return os.ReadFile(selinux.Mount + "/policy") }
func (selinuxfs) Load(policy []byte) error { return selinux.LoadPolicy(policy) }

// apply puts an update in force and then calls commit. After an error, the
// policy and the contexts are those from before.
func (u *Updater) apply(b *bundle.Bundle, commit func() error) error {
	if err := vet.Bundle(b, u.image.release, u.inherited); err != nil {
		return err
	}
	current := u.Root.LinkPath(tree.UpdatedContexts)
	next := current + ".next"
	defer os.RemoveAll(next)
	if err := writeContexts(next, b); err != nil {
		return err
	}
	old, err := u.kernel.Policy()
	if err != nil {
		return fmt.Errorf("cannot save the policy in force: %w", err)
	}
	if err := u.Reloading(); err != nil {
		return err
	}
	if err := u.kernel.Load(b.Files[bundle.Policy]); err != nil {
		return fmt.Errorf("%s: %w", bundle.Policy, err)
	}
	if err := swap(next, current); err != nil {
		return errors.Join(err, u.kernel.Load(old))
	}
	if err = u.Reloaded(); err == nil {
		err = commit()
	}
	if err != nil {
		return errors.Join(err, u.kernel.Load(old), swap(current, next), u.Reloaded())
	}
	u.inForce = &update{id: b.ID(), version: b.Version}
	u.floor = max(u.floor, b.Version)
	return nil
}

func (u *Updater) inherited(kind string) (sources []label.Source, err error) {
	for _, name := range u.image.contexts[kind] {
		text, err := u.Root.ReadText(name)
		if err != nil {
			return nil, err
		}
		sources = append(sources, label.Source{Name: name, Text: text})
	}
	return sources, nil
}

// writeContexts leaves the labels to the policy's type_transition for /dev/selinux.
func writeContexts(dir string, b *bundle.Bundle) error {
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for name, data := range b.Files {
		if name == bundle.Policy || name == bundle.TargetFile {
			continue
		}
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o444); err != nil {
			return err
		}
	}
	return nil
}

// swap puts from in the place of to in one step, and what was there, if anything, in the place of from.
func swap(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_EXCHANGE)
	if errors.Is(err, unix.ENOENT) {
		err = unix.Rename(from, to)
	}
	if err != nil {
		return &os.LinkError{Op: "exchange", Old: from, New: to, Err: err}
	}
	return nil
}
