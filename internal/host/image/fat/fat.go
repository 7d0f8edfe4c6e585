// Package fat makes the FAT16 file system from which a board's ROM loads its firmware.
package fat

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/ext4"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// Write makes file, of size bytes, which is from 32 to 512 MiB. The same tree gives the same bytes.
func Write(ctx context.Context, file string, t fstree.Tree, size int64) error {
	work, err := os.MkdirTemp(filepath.Dir(file), "fat")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	if err := errors.Join(t.Export(filepath.Join(work, "files")), hosttool.Replace(filepath.Join(work, "image"), func(f *os.File) error { return f.Truncate(size) })); err != nil {
		return err
	}
	commands := [][]string{{"mformat", "-T", fmt.Sprint(size / 512), "-h", "64", "-s", "32", "-N", "5e1417", "-v", "BOOTFS", "::"}}
	// One at a time, since mcopy would take a folder's files in the host's order.
	for _, name := range t.Paths()[1:] {
		switch t[name].Type() {
		case syscall.S_IFDIR:
			commands = append(commands, []string{"mmd", "-D", "s", "::" + name})
		case syscall.S_IFREG:
			commands = append(commands, []string{"mcopy", "-D", "s", path.Join("files", name), "::" + name})
		default:
			return fmt.Errorf("%s: FAT has no links", t[name].Origin)
		}
	}
	for _, words := range commands {
		cmd := hosttool.Command(ctx, words[0], append([]string{"-i", "image"}, words[1:]...)...)
		cmd.Dir, cmd.Env = work, append(cmd.Environ(), "TZ=UTC", fmt.Sprint("SOURCE_DATE_EPOCH=", ext4.Time))
		if _, _, err := hosttool.Output(ctx, cmd); err != nil {
			return fmt.Errorf("%s: %w", words[len(words)-1][2:], err)
		}
	}
	return os.Rename(filepath.Join(work, "image"), file)
}
