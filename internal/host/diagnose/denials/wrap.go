package denials

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/seinit/seinit/rootfs"
)

// This file undoes what terminals and log collectors do to a record.

// maxQuoted is how many times over a record may have been put into a JSON string.
const maxQuoted = 3

var (
	jsonString = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)
	// jsonValue matches what comes before a value in JSON, or in lines of key="value".
	jsonValue = regexp.MustCompile(`(^|[:\[,=])\s*$`)
)

// unquote returns the lines in the JSON strings of a line, or else the line itself.
func unquote(line string, depth int) (lines []string) {
	if depth == 0 || !strings.Contains(line, `"`) || !mayBeOfInterest(line) {
		return []string{line}
	}
	if strings.Contains(line, `comm=""`) && !strings.Contains(line, `comm="" `) { // as a spreadsheet's cell has it
		return []string{strings.ReplaceAll(line, `""`, `"`)}
	}
	end := 0
	for _, at := range jsonString.FindAllStringIndex(line, -1) {
		before, quoted := line[end:at[0]], line[at[0]:at[1]]
		if end = at[1]; lines == nil && strings.Contains(before, "avc:") {
			break // the quotes are the record's own
		}
		var text string
		// The kernel quotes no text with a space in it.
		if !strings.Contains(quoted, " ") || !jsonValue.MatchString(before) || strings.IndexAny(line[end:]+" ", ",}] ") != 0 ||
			!mayBeOfInterest(quoted) || json.Unmarshal([]byte(quoted), &text) != nil {
			continue
		}
		for inner := range strings.SplitSeq(strings.TrimRight(text, "\r\n"), "\n") {
			lines = append(lines, unquote(strings.TrimRight(inner, "\r"), depth-1)...)
		}
	}
	if lines == nil {
		return []string{line}
	}
	return lines
}

type words struct{ classes, permissions map[string]bool }

// vocabulary has the classes and permissions that the kernel and Android know.
var vocabulary = sync.OnceValue(func() words {
	w := words{map[string]bool{}, map[string]bool{}}
	text, _ := rootfs.FS.ReadFile("sepolicy/core/access_vectors") // embedded
	for _, m := range regexp.MustCompile(`(?m)^class (\w+)|\{([^}]*)\}`).FindAllStringSubmatch(string(text), -1) {
		if m[1] != "" {
			w.classes[m[1]] = true
		}
		for perm := range strings.FieldsSeq(m[2]) {
			w.permissions[perm] = true
		}
	}
	return w
})

// mendPermissions joins a permission that padding has split, and parts two whose space was lost.
func mendPermissions(perms []string) (mended []string) {
	known := vocabulary().permissions
	for i := 0; i < len(perms); i++ {
		perm := perms[i]
		if i+1 < len(perms) && known[perm+perms[i+1]] {
			perm, i = perm+perms[i+1], i+1
		}
		for cut := 1; cut < min(len(perm), 32) && !known[perm]; cut++ {
			if known[perm[:cut]] && known[perm[cut:]] {
				mended, perm = append(mended, perm[:cut]), perm[cut:]
			}
		}
		mended = append(mended, perm)
	}
	return mended
}

// A field is key=value, or a bare word.
type field struct {
	key, value   string
	quoted, bare bool
}

// keys are those of a record that matter, or that come after one that does.
var keys = strings.Fields("scontext tcontext tclass permissive trawcon srawcon ioctlcmd property service interface comm path name dev ino pid uid gid")

// splitFields reads the text of a record that follows its permissions.
func splitFields(text string) (fields []field) {
	for text = strings.TrimSpace(text); text != ""; text = strings.TrimLeft(text, " \t") {
		end := strings.IndexAny(text+" ", "= \t")
		if end == len(text) || text[end] != '=' {
			fields, text = append(fields, field{value: strings.TrimRight(text[:end], `'"`), bare: true}), text[end:]
			continue
		}
		f := field{key: text[:end]}
		text = text[end+1:]
		if inner, ok := strings.CutPrefix(strings.TrimLeft(text, " \t"), `"`); ok {
			if f.value, text, f.quoted = strings.Cut(inner, `"`); !f.quoted {
				break
			}
			// The kernel writes a name with a space in hexadecimal, so one in quotes is padding.
			name, deleted := strings.CutSuffix(f.value, " (deleted)")
			if f.value = strings.Join(strings.Fields(name), ""); deleted {
				f.value += " (deleted)"
			}
		} else {
			end = strings.IndexAny(text+" ", " \t")
			// Where a line was wrapped at a space, the space is often lost.
			for _, key := range keys {
				if i := strings.Index(text[:end], key+"="); i > 0 {
					end = i
				}
			}
			// In a record from user space, a quote closes msg='...'.
			f.value, _, _ = strings.Cut(text[:end], `"`)
			f.value, text = strings.TrimRight(f.value, "'"), text[end:]
		}
		fields = append(fields, f)
	}
	return fields
}

// mendFields gives each bare word back to the key or the value that padding has split it from.
func mendFields(fields []field) (mended []field) {
	for i := 0; i < len(fields); i++ {
		f := fields[i]
		next := field{bare: true}
		if i+1 < len(fields) {
			next = fields[i+1]
		}
		if f.bare && !next.bare && slices.Contains(keys, f.value+next.key) {
			next.key = f.value + next.key
			f, i = next, i+1
		}
		if !f.bare || len(mended) == 0 {
			if !f.bare {
				mended = append(mended, f)
			}
			continue
		}
		switch last := &mended[len(mended)-1]; {
		case last.quoted:
		case last.key == "tclass":
			if vocabulary().classes[last.value+f.value] || next.key == "permissive" {
				last.value += f.value
			}
		case f.value == "(deleted)":
			last.value += " " + f.value
		case !next.bare || last.value == "":
			last.value += f.value
		case last.key == "scontext" || last.key == "tcontext":
			// Several words, or one at the end, may be another line's. Then the type must be whole without them.
			if strings.Count(last.value, ":") < 3 {
				last.value = ""
			}
		}
	}
	return mended
}
