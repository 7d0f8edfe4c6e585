package image

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/source"
)

// applyFSConfigs comes late, since each may name the files and the users of any overlay.
func (b *builder) applyFSConfigs(context.Context) error {
	for _, o := range b.Layers {
		name := filepath.Join(o.Name, fsConfigFile)
		data, err := fs.ReadFile(o.FS, fsConfigFile)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if err := applyFSConfig(b.Root, name, data); err != nil {
			return err
		}
	}
	return nil
}

// applyFSConfig sets owners and modes from lines in the format of Android's
// filesystem_config.txt: PATH USER GROUP MODE [capabilities=MASK].
func applyFSConfig(t fstree.Tree, name string, data []byte) error {
	text, err := source.Decode(name, data)
	if err != nil {
		return err
	}
	users := new(ids.Table)
	users.Read(t.Text, t.Origin) // seinit check reports their faults
	for pos, line := range source.Lines(name, text) {
		line, _, _ = strings.Cut(line, " #")
		if err := applyFSConfigLine(t, users, line); err != nil {
			if stray := source.Stray(line); stray != nil {
				err = stray
			}
			return fmt.Errorf("%s: %w", pos, err)
		}
	}
	return nil
}

func applyFSConfigLine(t fstree.Tree, users *ids.Table, line string) error {
	words := source.AppendFields(nil, line)
	if len(words) < 4 {
		return errors.New("want PATH USER GROUP MODE [capabilities=MASK]")
	}
	dir, base := path.Split(path.Clean("/" + words[0]))
	dir, err := t.Resolve(dir)
	n := t[path.Join(dir, base)]
	if err != nil || n == nil {
		return fmt.Errorf("the image has no %s", words[0])
	}
	if n.UID, err = users.User(words[1]); err != nil {
		return err
	}
	if n.GID, err = users.Group(words[2]); err != nil {
		return err
	}
	mode, err := strconv.ParseUint(words[3], 8, 12)
	if err != nil {
		return fmt.Errorf("mode %q is not octal, up to 7777", words[3])
	}
	if n.Type() != syscall.S_IFLNK {
		n.Mode = n.Type() | uint32(mode)
	}
	for _, word := range words[4:] {
		switch key, value, _ := strings.Cut(word, "="); key {
		case "capabilities":
			if n.Capabilities, err = strconv.ParseUint(value, 0, 64); err != nil {
				return fmt.Errorf("capabilities %q is not a number", value)
			}
		case "selabel": // Android's tools note it here, yet file_contexts decides
		default:
			return fmt.Errorf("unknown word %q; want capabilities=MASK", word)
		}
	}
	return nil
}
