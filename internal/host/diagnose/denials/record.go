// Package denials reads SELinux denials from logs, finds their causes and
// proposes what to change. A log is untrusted input: nothing from it reaches a
// terminal or a policy file unescaped.
package denials

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/pkg/source"
)

// Denial is a refused access, with its repeats.
type Denial struct {
	Source      string   `json:"scontext"`
	Target      string   `json:"tcontext"`
	Class       string   `json:"tclass"`
	Permissions []string `json:"permissions"`
	Command     string   `json:"comm,omitempty"`
	// Path is the object's path, from this record or another on the same file.
	Path string `json:"path,omitempty"`
	// Name is the last element of a path, or the name of a property or service.
	Name       string `json:"name,omitempty"`
	Ioctl      string `json:"ioctlcmd,omitempty"`
	Permissive bool   `json:"permissive"`
	Count      int    `json:"count"`
	File       string `json:"file"`
	Line       int    `json:"line"`

	device, inode string
	pid           string
	flow          flow
	in            *Denial // the record of the folder in which the object is being made or removed
	rawTarget     string  // the label on disk, if the policy does not know it
	byName        bool    // it came from looking up a name, not from an open file
	assumed       bool    // Path is where such a file usually lies
}

func (d *Denial) domain() string     { return binpolicy.TypeOf(d.Source) }
func (d *Denial) targetType() string { return binpolicy.TypeOf(d.Target) }

func (d *Denial) wants(perms ...string) bool {
	return slices.ContainsFunc(d.Permissions, func(p string) bool { return slices.Contains(perms, p) })
}

func (d *Denial) onlyWants(perms ...string) bool {
	return !slices.ContainsFunc(d.Permissions, func(p string) bool { return !slices.Contains(perms, p) })
}

func (d *Denial) writes() bool {
	return d.wants("write", "append", "create", "setattr", "unlink", "rename", "link", "add_name", "remove_name", "rmdir")
}

func (d *Denial) onFile() bool {
	return d.Class == "dir" || d.Class == "file" || strings.HasSuffix(d.Class, "_file")
}

// object names the target for a reader.
func (d *Denial) object() string {
	switch {
	case d.Path != "":
		return printable.Quote(d.Path)
	case d.Name != "":
		return printable.Quote(d.Name)
	}
	return d.targetType()
}

// String describes the denial in one line.
func (d *Denial) String() string {
	s := d.domain()
	if d.Command != "" {
		s += " (" + printable.Quote(d.Command) + ")"
	}
	s += fmt.Sprintf(" { %s } %s:%s", strings.Join(d.Permissions, " "), d.targetType(), d.Class)
	if d.Path != "" || d.Name != "" {
		s += " " + d.object()
	}
	if d.Ioctl != "" {
		s += " " + d.Ioctl
	}
	if d.Count > 1 {
		s += fmt.Sprintf(", %d times", d.Count)
	}
	return s
}

// parseRecord reads the text from "avc:" on. It returns nil if too much is
// missing, and says whether the record reached its end.
func parseRecord(pos source.Pos, text string) (d *Denial, whole bool) {
	_, rest, _ := strings.Cut(text, "{")
	perms, rest, closed := strings.Cut(rest, "}")
	d = &Denial{File: pos.File, Line: pos.Line, Permissions: mendPermissions(strings.Fields(perms))}
	if !closed || len(d.Permissions) == 0 || slices.ContainsFunc(d.Permissions, notSymbol) {
		return nil, false
	}
	slices.Sort(d.Permissions)
	isProperty := false
	for _, f := range mendFields(splitFields(rest)) {
		key, value, quoted := f.key, f.value, f.quoted
		// What follows the class may belong to another line.
		if d.Class != "" && key != "permissive" && key != "trawcon" {
			continue
		}
		switch key {
		case "pid":
			d.pid = value
		case "scontext":
			d.Source = value
		case "tcontext":
			d.Target = value
		case "tclass":
			d.Class = value
		case "trawcon":
			d.rawTarget = untrusted(value, quoted)
		case "comm":
			d.Command = untrusted(value, quoted)
		case "path":
			d.Path = untrusted(value, quoted)
		case "name":
			d.Name, d.byName = untrusted(value, quoted), true
		case "property", "service", "interface":
			d.Name, isProperty = value, key == "property"
		case "netif", "src", "dest":
			d.flow.set(key, value)
		case "dev":
			d.device = value
		case "ino":
			d.inode = value
		case "ioctlcmd":
			// Kernels before 4.9 leave out the 0x.
			if n, err := strconv.ParseUint(strings.TrimPrefix(value, "0x"), 16, 32); err == nil {
				d.Ioctl = fmt.Sprintf("%#x", n&0xffff)
			}
		case "permissive":
			d.Permissive = value == "1"
		}
	}
	d.Class, whole = completeClass(d.Class)
	if d.Class == "" && isProperty {
		d.Class = "property_service"
	}
	if d.Class == "" {
		d.Class = impliedClass(d)
	}
	if packets, known := d.opening(); known && d.Class == "packet" {
		d.Name = packets.String()
	}
	// Without a colon or a class after it, a type may itself be cut.
	if notSymbol(d.Class) || !validContext(d.Source) || !validContext(d.Target) || !whole && strings.Count(d.Target, ":") < 3 {
		return nil, false
	}
	return d, whole
}

// untrusted decodes a value that the kernel writes in hexadecimal if it holds
// a space, a quote or anything but ASCII.
func untrusted(value string, quoted bool) string {
	if !quoted && value == strings.ToUpper(value) {
		if raw, err := hex.DecodeString(value); err == nil {
			return string(raw)
		}
	}
	return value
}

func notSymbol(s string) bool {
	return s == "" || len(s) > 255 || strings.ContainsFunc(s, func(r rune) bool {
		return r > unicode.MaxASCII || r != '_' && r != '-' && r != '.' && !unicode.IsLetter(r) && !unicode.IsDigit(r)
	})
}

func validContext(context string) bool {
	words := strings.FieldsFunc(context, func(r rune) bool { return r == ':' || r == ',' })
	return !notSymbol(binpolicy.TypeOf(context)) && !slices.ContainsFunc(words, notSymbol)
}

// completeClass mends a class that was cut, if only one class begins so.
func completeClass(class string) (string, bool) {
	var candidates []string
	for known := range vocabulary().classes {
		if known == class {
			return class, true
		}
		if strings.HasPrefix(known, class) {
			candidates = append(candidates, known)
		}
	}
	switch len(candidates) {
	case 0:
		return class, true
	case 1:
		return candidates[0], false
	}
	return "", false
}

// impliedClass gives the class of permissions that only one class has.
func impliedClass(d *Denial) string {
	switch {
	case d.wants("execute_no_trans", "entrypoint"):
		return "file"
	case d.wants("search", "add_name", "remove_name", "rmdir", "reparent"):
		return "dir"
	case d.wants("connectto"):
		return "unix_stream_socket"
	case d.wants("transition", "execmem", "execstack", "execheap", "ptrace", "sigkill", "signal"):
		return "process"
	}
	return ""
}
