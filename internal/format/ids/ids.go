// Package ids resolves user and group names as Android does: fixed ids, app
// names such as u0_a15, and each partition's passwd and group files.
package ids

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// Android's ranges. A uid is user*PerUser + an id below PerUser.
const (
	PerUser       = 100000
	FirstApp      = 10000
	LastApp       = 19999
	FirstIsolated = 90000

	firstShared = 50000
	perRange    = 10000
)

// appRanges are named as in u0_a15_cache: a user, the letter, a number, and the suffix, which only groups have.
var appRanges = [...]struct {
	first  uint32
	letter byte
	suffix string
}{
	{FirstApp, 'a', ""}, {20000, 'a', "_cache"}, {30000, 'a', "_ext"}, {40000, 'a', "_ext_cache"}, {FirstIsolated, 'i', ""},
}

type entry struct {
	name string
	id   uint32
}

// Table resolves names. The zero Table knows all but the partitions' own.
// It is safe for concurrent use.
type Table struct{ loaded atomic.Pointer[files] }

type files struct{ users, groups []entry }

func (t *Table) own() files {
	if f := t.loaded.Load(); f != nil {
		return *f
	}
	return files{}
}

// Load reads the passwd and group files of every partition.
func Load(root tree.Root) (*Table, source.Problems) {
	t := new(Table)
	return t, t.Reload(root)
}

// Reload reads them anew, as more partitions may have been mounted.
func (t *Table) Reload(root tree.Root) source.Problems { return t.Read(root.ReadText, root.Path) }

// Read is Reload for files that are in no tree.Root. shown gives the name of one for messages.
func (t *Table) Read(read func(name string) (string, error), shown func(name string) string) (problems source.Problems) {
	var f files
	for _, part := range []string{"/system", "/vendor", "/odm", "/product", "/system_ext"} {
		for i, entries := range []*[]entry{&f.users, &f.groups} {
			name := part + []string{"/etc/passwd", "/etc/group"}[i]
			text, err := read(name)
			if err == nil {
				*entries = readEntries(*entries, shown(name), text, &problems)
			} else if !errors.Is(err, fs.ErrNotExist) {
				problems.Unreadable(shown(name), err)
			}
		}
	}
	t.loaded.Store(&f)
	return problems
}

func readEntries(entries []entry, file, text string, problems *source.Problems) []entry {
	for pos, line := range source.Lines(file, text) {
		f := strings.Split(line, ":")
		if len(f) < 3 {
			problems.Errorf(pos, "syntax", "want name:password:id:...")
		} else if err := source.Stray(f[0] + f[2]); err != nil {
			problems.Errorf(pos, "syntax", "%v", err)
		} else if id, ok := number(f[2]); !ok {
			problems.Errorf(pos, "syntax", "%q is not an id", f[2])
		} else {
			entries = append(entries, entry{f[0], id})
		}
	}
	return entries
}

// User returns the uid for a name or a number.
func (t *Table) User(name string) (uint32, error) { return resolve(t.own().users, name, "user") }

// Group returns the gid for a name or a number. Android's init looks groups up
// among the users, so their names count too.
func (t *Table) Group(name string) (uint32, error) {
	if id, ok := byName(t.own().users, name); ok {
		return id, nil
	}
	return resolve(t.own().groups, name, "group")
}

func resolve(own []entry, name, kind string) (uint32, error) {
	for _, entries := range [...][]entry{fixed[:], own, aliases[:]} {
		if id, ok := byName(entries, name); ok {
			return id, nil
		}
	}
	if id, ok := number(name); ok {
		return id, nil
	}
	if id, ok := derived(name, kind == "group"); ok {
		return id, nil
	}
	return 0, fmt.Errorf("unknown %s %q", kind, name)
}

func byName(entries []entry, name string) (uint32, bool) {
	for _, e := range entries {
		if e.name == name {
			return e.id, true
		}
	}
	return 0, false
}

func byID(entries []entry, id uint32) (string, bool) {
	for _, e := range entries {
		if e.id == id {
			return e.name, true
		}
	}
	return "", false
}

// number refuses the largest id, which system calls read as "no change".
func number(s string) (uint32, bool) {
	n, err := strconv.ParseUint(s, 10, 32)
	return uint32(n), err == nil && n != 1<<32-1
}

func isOEM(id uint32) bool { return 2900 <= id && id <= 2999 || 5000 <= id && id <= 5999 }

// derived reads the names that spell out their id: oem_2901, u0_a15, u10_system,
// u0_i3 and, for groups, all_a15 and u0_a15_cache, _ext and _ext_cache.
func derived(name string, group bool) (uint32, bool) {
	owner, rest, _ := strings.Cut(name, "_")
	inRange := func(first uint32, digits string) (uint32, bool) {
		n, ok := number(digits)
		return first + n, ok && n < perRange
	}
	switch {
	case owner == "oem":
		id, ok := number(rest)
		return id, ok && isOEM(id)
	case owner == "all" && group && strings.HasPrefix(rest, "a"):
		return inRange(firstShared, rest[1:])
	}
	user, ok := number(strings.TrimPrefix(owner, "u"))
	if !ok || owner[0] != 'u' || user > 1000 || rest == "" {
		return 0, false
	}
	id, ok := byName(fixed[:], rest)
	if !ok {
		digits, suffix, _ := strings.Cut(rest[1:], "_")
		for _, r := range appRanges {
			if rest[0] == r.letter && suffix == strings.TrimPrefix(r.suffix, "_") && (group || suffix == "") {
				id, ok = inRange(r.first, digits)
			}
		}
	}
	return user*PerUser + id, ok
}

// UserName returns the name of a uid, or its digits if it has none.
func (t *Table) UserName(uid uint32) string { return nameOf(t.own().users, uid, false) }

// GroupName returns the name of a gid, or its digits if it has none.
func (t *Table) GroupName(gid uint32) string { return nameOf(t.own().groups, gid, true) }

func nameOf(own []entry, id uint32, group bool) string {
	if name, ok := byID(fixed[:], id); ok {
		return name
	}
	if name, ok := byID(own, id); ok {
		return name
	}
	user, app := id/PerUser, id%PerUser
	if name, ok := byID(fixed[:], app); ok {
		return fmt.Sprintf("u%d_%s", user, name)
	}
	first, n := app-app%perRange, app%perRange
	for _, r := range appRanges {
		if first == r.first && (group || r.suffix == "") {
			return fmt.Sprintf("u%d_%c%d%s", user, r.letter, n, r.suffix)
		}
	}
	switch {
	case isOEM(id):
		return fmt.Sprintf("oem_%d", id)
	case group && first == firstShared && user == 0:
		return fmt.Sprintf("all_a%d", n)
	}
	return strconv.FormatUint(uint64(id), 10)
}
