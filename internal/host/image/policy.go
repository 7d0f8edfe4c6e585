package image

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/part"
	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/internal/host/product"
)

// errWarned keeps a policy out of the cache, so that its warnings are repeated.
var errWarned = errors.New("the policy has warnings")

// Policy compiles the policy of the image that opts describe, and builds nothing else.
func Policy(ctx context.Context, opts Options) (*policybuild.Policy, error) {
	d, err := opts.Describe()
	if err != nil {
		return nil, err
	}
	inputs, _, err := policyInputs(d)
	if err != nil {
		return nil, err
	}
	return policybuild.Build(ctx, inputs)
}

// addPolicy comes before the overlays, which may replace any of its files.
func (b *builder) addPolicy(ctx context.Context) error {
	opts, key, err := policyInputs(b.Description)
	if err != nil {
		return err
	}
	files, err := cache.Value(ctx, b.cache, "policy-"+key, func() (map[string][]byte, error) {
		b.Note("Compiling the policy")
		policy, err := policybuild.Build(ctx, opts)
		if err != nil {
			return nil, err
		}
		for _, w := range policy.Warnings {
			b.Warn("%v", w)
			err = errWarned
		}
		return policy.Files, err
	})
	if errors.Is(err, errWarned) {
		err = nil
	}
	for name, data := range files {
		err = errors.Join(err, b.Root.Put(name, fstree.File(0o644, data)))
	}
	return err
}

// policyInputs returns what to compile, and a key that changes whenever the
// result may. The platform's sources are part of this program.
func policyInputs(d *product.Description) (opts policybuild.Options, key string, err error) {
	opts.Release = d.Release
	if d.Policy != "" {
		if opts.Layout, err = policybuild.ParseLayout(d.Policy); err != nil {
			return opts, "", err
		}
	}
	inputs := []string{fmt.Sprint(opts.Layout, opts.Release)}
	for _, tool := range []string{"m4", "checkpolicy", "secilc"} {
		program, err := hosttool.Find(tool)
		if err != nil {
			return opts, "", err
		}
		if info, err := os.Stat(program); err == nil {
			inputs = append(inputs, fmt.Sprint(info.Size(), info.ModTime().Unix()))
		}
	}
	for _, o := range append(partOverlays(part.Select(d.Facts)), d.Layers...) {
		if !hasFolder(o, policyFolder) {
			continue
		}
		sub, err := o.Sub(policyFolder)
		if err != nil {
			return opts, "", err
		}
		opts.Vendor = append(opts.Vendor, policybuild.Source{Name: sub.Name, FS: sub.FS})
		files := map[string][]byte{}
		if err := readFiles(sub.FS, ".", files); err != nil {
			return opts, "", fmt.Errorf("%s: %w", sub.Name, err)
		}
		inputs = append(inputs, fmt.Sprintf("%q", files)) // fmt sorts the keys
	}
	return opts, cache.OwnKey(inputs...), nil
}

// readFiles reads every file below dir, following symlinks as the compiler does.
func readFiles(fsys fs.FS, dir string, files map[string][]byte) error {
	entries, err := fs.ReadDir(fsys, dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		name := path.Join(dir, entry.Name())
		switch info, statErr := fs.Stat(fsys, name); {
		case statErr != nil || entry.Name() == ".git": // such as an editor's lock, a dangling link
		case info.IsDir():
			err = readFiles(fsys, name, files)
		case info.Mode().IsRegular():
			files[name], err = fs.ReadFile(fsys, name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// WriteFiles writes files below dir, by their paths.
func WriteFiles(dir string, files map[string][]byte) error {
	for name, data := range files {
		file := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(file, data, 0o644); err != nil {
			return err
		}
	}
	return nil
}
