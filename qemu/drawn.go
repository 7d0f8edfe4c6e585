package qemu

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
)

// Machines that are resumed from one boot would share what that boot drew at random.
// So a boot is looked over for the two kinds of it that name or protect a machine.

// holds reports whether a saved machine's memory has the boot_id that its guest has since given.
// The kernel draws that when it is first read, and then keeps it.
func holds(memory string, bootID []byte) (found bool, err error) {
	err = eachBlockOf(memory, func(_ int64, data []byte) error { found = found || bytes.Contains(data, bootID); return nil })
	return found, err
}

// ownRandom matches the files in which seinit itself keeps random bytes, none of which is a key.
var ownRandom = regexp.MustCompile(`^/misc/(random\.seed|audit/|logd/)`)

// storedKey returns a file of /data to which the changes have written what looks like a key, or "". The machine is paused.
func (m *Machine) storedKey(ctx context.Context, changes []change) (string, error) {
	part, ok := m.image.Partition(gpt.DataPartition)
	if !ok {
		return "", nil
	}
	files, at := m.disk.files(), 0
	for ; part.Offset >= m.disk.extents[at].size; at++ {
		part.Offset -= m.disk.extents[at].size
	}
	return keyInExt4(ctx, files[at], part.Offset, slices.DeleteFunc(slices.Clone(changes), func(c change) bool { return c.File != at }))
}

// maxRequest keeps a list of blocks, and that of their owners, within what debugfs takes as one argument.
const maxRequest = 32 << 10

func keyInExt4(ctx context.Context, file string, offset int64, changes []change) (string, error) {
	f, err := os.Open(file)
	if err != nil {
		return "", err
	}
	defer f.Close()
	var shift [4]byte // s_log_block_size
	if _, err := f.ReadAt(shift[:], offset+1024+24); err != nil {
		return "", err
	}
	size, blocks := 1024<<min(binary.LittleEndian.Uint32(shift[:]), 6), ""
	for _, c := range changes {
		for at := 0; at < len(c.Data) && c.Offset >= offset; at += size {
			if looksRandom(c.Data[at:min(at+size, len(c.Data))]) {
				blocks += fmt.Sprint(" ", (c.Offset-offset+int64(at))/int64(size))
			}
		}
		if len(blocks) > maxRequest { // far more than the file system's own blocks
			return "/data", nil
		}
	}
	ask := func(request string, answer *regexp.Regexp) ([][]string, error) {
		// It takes all that follows a question mark for options, even in a folder's name.
		cmd := hosttool.Command(ctx, "debugfs", "-c", "-R", request, fmt.Sprint(filepath.Base(file), "?offset=", offset))
		cmd.Dir = filepath.Dir(file)
		out, _, err := hosttool.Output(ctx, cmd)
		if err == nil && out == "" { // it has no other way to fail
			err = errors.New("debugfs cannot read /data")
		}
		return answer.FindAllStringSubmatch(out, -1), err
	}
	owners, err := ask("icheck 0"+blocks, blockOwner)
	inodes := ""
	for _, owner := range owners {
		inodes += " " + owner[1]
	}
	if err != nil || inodes == "" {
		return "", err
	}
	names, err := ask("ncheck"+inodes, inodeName)
	for _, name := range names {
		path := "/" + strings.TrimLeft(name[2], "/")
		if ownRandom.MatchString(path) {
			continue
		}
		if regular, err := ask("stat <"+name[1]+">", regularFile); err != nil || regular != nil {
			return "/data" + path, err
		}
	}
	return "", err
}

var (
	blockOwner  = regexp.MustCompile(`(?m)^\d+\t(\d+)$`)
	inodeName   = regexp.MustCompile(`(?m)^(\d+)\t(/.*)$`)
	regularFile = regexp.MustCompile(`Type: regular`)

	hexWord    = regexp.MustCompile(`(?i)[0-9a-f]{16,}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}`)
	base64Word = regexp.MustCompile(`[0-9A-Za-z+/]{22,}=|[0-9A-Za-z+/]{40,}|[0-9A-Za-z+_-]{20,}`)
)

// looksRandom reports whether data holds 16 random bytes, or a word that spells out at least half as many.
// A wrong yes costs only the time of a boot.
func looksRandom(data []byte) bool {
	const digits, lower, upper = "0123456789", "abcdefghijklmnopqrstuvwxyz", "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	data, has := bytes.TrimRight(data, "\x00"), bytes.ContainsAny
	for at, isText := 0, utf8.Valid(data); !isText && at < len(data); at++ {
		var seen [256]byte
		for _, b := range data[at:min(at+16, len(data))] {
			seen[b] = 1
		}
		// Text among a record's lengths, as in the persistent properties, is as varied, but has few bytes beyond ASCII.
		if bytes.Count(seen[:], []byte{1}) >= 13 && bytes.Count(seen[utf8.RuneSelf:], []byte{1}) >= 3 {
			return true
		}
	}
	return slices.ContainsFunc(hexWord.FindAll(data, -1), func(w []byte) bool { return has(w, digits) && has(w, lower+upper) }) ||
		slices.ContainsFunc(base64Word.FindAll(data, -1), func(w []byte) bool { return has(w, digits) && has(w, lower) && has(w, upper) })
}
