// Package inventory is the record of a debug image's files, by which `seinit
// sync` tells what a device lacks without reading them all.
package inventory

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

const (
	// Path is where a device keeps its inventory.
	Path   = "/system/etc/seinit/inventory"
	header = "seinit-inventory 1\n"
)

// An Inventory says what was last put on a device.
type Inventory struct {
	// Board is the board's architecture and name.
	Board string
	// Parts has a hash of each thing that only flashing changes, by its name in messages.
	Parts map[string]string
	// Sources names the product file and the overlays that the files came from.
	Sources []string
	// Files has every file, folder and symlink.
	Files map[string]Content
	// Waiting lists files that were replaced during the boot with the id Boot, and
	// that take effect at the next.
	Boot    string
	Waiting []string
}

// Content is the hash of a file, which holds as long as the file has that time.
type Content struct {
	Sum  string
	Time int64 // in nanoseconds since 1970
}

// Marshal returns lines of a keyword and its values, of which the last is quoted.
func (inv *Inventory) Marshal() []byte {
	b := fmt.Appendf([]byte(header), "board %q\nboot %q\n", inv.Board, inv.Boot)
	for _, name := range slices.Sorted(maps.Keys(inv.Parts)) {
		b = fmt.Appendf(b, "part %s %q\n", inv.Parts[name], name)
	}
	for _, name := range inv.Sources {
		b = fmt.Appendf(b, "source %q\n", name)
	}
	for _, name := range inv.Waiting {
		b = fmt.Appendf(b, "waiting %q\n", name)
	}
	for _, name := range slices.Sorted(maps.Keys(inv.Files)) {
		b = fmt.Appendf(b, "file %s %d %q\n", inv.Files[name].Sum, inv.Files[name].Time, name)
	}
	return append(b, "end\n"...)
}

// Parse refuses an inventory that is cut short, or of another version.
func Parse(data []byte) (*Inventory, error) {
	rest, ok := bytes.CutPrefix(data, []byte(header))
	if !ok {
		return nil, fmt.Errorf("%s:1: it does not start with %q", Path, header)
	}
	inv := &Inventory{Parts: map[string]string{}, Files: map[string]Content{}}
	number := 1
	for line := range strings.Lines(string(rest)) {
		if number++; line == "end\n" {
			return inv, nil
		}
		if !inv.parseLine(strings.TrimSuffix(line, "\n")) {
			return nil, fmt.Errorf("%s:%d: not a line of an inventory", Path, number)
		}
	}
	return nil, fmt.Errorf("%s:%d: it breaks off", Path, number)
}

func (inv *Inventory) parseLine(line string) bool {
	quote := max(strings.IndexByte(line, '"'), 0)
	words := strings.Fields(line[:quote])
	text, err := strconv.Unquote(line[quote:])
	switch {
	case err != nil:
		return false
	case len(words) == 3 && words[0] == "file":
		time, err := strconv.ParseInt(words[2], 10, 64)
		inv.Files[text] = Content{words[1], time}
		return err == nil
	case len(words) == 2 && words[0] == "part":
		inv.Parts[text] = words[1]
	case slices.Equal(words, []string{"board"}):
		inv.Board = text
	case slices.Equal(words, []string{"boot"}):
		inv.Boot = text
	case slices.Equal(words, []string{"source"}):
		inv.Sources = append(inv.Sources, text)
	case slices.Equal(words, []string{"waiting"}):
		inv.Waiting = append(inv.Waiting, text)
	default:
		return false
	}
	return true
}
