// Package unit adds one unit's own files, such as its serial number and certificates, to the disk of a common image.
package unit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/image/ext4"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/secret"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// Read returns the partition's files, labelled as the image whose files are in imageRoot has it.
// All may read them as far as their modes go, so their labels alone say who does.
func Read(dir, imageRoot string) (fstree.Tree, error) {
	root, err := tree.Open(imageRoot)
	if err != nil || !root.Exists(factory.Dir) {
		return nil, fmt.Errorf("--factory needs the folder of a build of seinit's own system, with its root%s", factory.Dir)
	}
	own, err := fstree.ReadFolder(os.DirFS(dir), dir, dir)
	if err != nil {
		return nil, fmt.Errorf("--factory %w", err)
	}
	files := fstree.New()
	for name, n := range own {
		if n.Type() == syscall.S_IFLNK {
			return nil, fmt.Errorf("%s is a link: put the file itself there", n.Origin)
		}
		files[path.Join(factory.Dir, name)] = n
	}
	if n := files[factory.PropFile]; n != nil {
		text, err := source.ReadFile(n.Origin)
		if err := errors.Join(err, factory.CheckProps(n.Origin, text)); err != nil {
			return nil, err
		}
	}
	// The image keeps the keys that it trusts in one folder.
	trust, err := fstree.ReadAll(os.DirFS(imageRoot), imageRoot, func(name string) bool {
		name, keys := "/"+name+"/", path.Dir(bundle.KeyDir)+"/"
		return !strings.HasPrefix(keys, name) && !strings.HasPrefix(name, keys)
	})
	if err := errors.Join(err, secret.Refuse(files, secret.Trusted(trust))); err != nil {
		return nil, err
	}
	files[factory.Dir+"/lost+found"] = fstree.Dir(0o700)
	contexts, problems := label.Load(root)
	if err := files.Label(contexts); err != nil {
		return nil, errors.Join(problems.Err(), err)
	}
	return files.Cut(factory.Dir), nil
}

// Write makes the partition's image.
func Write(ctx context.Context, file string, files fstree.Tree) error {
	digest, err := files.Digest()
	if err == nil {
		err = ext4.Write(ctx, file, files, ext4.Options{Name: factory.Format, UUID: gpt.NewGUID(digest).String(), Size: factory.Size})
	}
	if err != nil {
		return fmt.Errorf("--factory: %w", err)
	}
	return nil
}

// Insert makes room for the partition before those that the device writes, since the last of them grows.
// The others keep their numbers. It returns the partition's offset.
func Insert(t *gpt.Table) (int64, error) {
	if t.Find(factory.Partition) != nil {
		return 0, fmt.Errorf("--factory: the board has a partition %s of its own", factory.Partition)
	}
	var at int64
	for _, p := range t.Partitions {
		if !p.UserData {
			at = max(at, p.End())
		}
	}
	for i, p := range t.Partitions {
		if p.Offset >= at {
			t.Partitions[i].Offset += factory.Size
		}
	}
	t.Partitions = append(t.Partitions, gpt.Partition{
		Name: factory.Partition, GUID: gpt.NewGUID(t.GUID.String() + factory.Partition), Offset: at, Size: factory.Size, UserData: true,
	})
	return at, nil
}
