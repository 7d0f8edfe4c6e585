// Package tomlfile reads a file of settings in TOML, and gives each fault its line.
package tomlfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/seinit/seinit/pkg/source"
)

const maxSize = 64 << 10

// A File is decoded text, with the name that messages call it.
type File struct{ Name, Text string }

var typeFault = regexp.MustCompile(`^toml: line (\d+) \(last key "(.*?)"\): (.*)`)

// Decode fills settings. A setting for which it has no field is an error.
func Decode[T any](f File, settings *T) (toml.MetaData, error) {
	if len(f.Text) > maxSize {
		return toml.MetaData{}, fmt.Errorf("%s: larger than the limit of %d KiB", f.Name, maxSize>>10)
	}
	for pos, line := range source.Lines(f.Name, f.Text) {
		code, _, _ := strings.Cut(line, "#")
		if err := source.Stray(code); err != nil && !strings.HasPrefix(code, `description = "`) {
			return toml.MetaData{}, fmt.Errorf("%s: %w", pos, err)
		}
	}
	// TOML allows no Latin-1, even in a comment.
	defined, err := toml.Decode(strings.ToValidUTF8(f.Text, "?"), settings)
	if p, ok := errors.AsType[toml.ParseError](err); ok {
		return defined, fmt.Errorf("%s:%d: %s", f.Name, p.Position.Line, p.Message)
	} else if err != nil {
		if m := typeFault.FindStringSubmatch(err.Error()); m != nil {
			return defined, fmt.Errorf("%s:%s: %s: %s", f.Name, m[1], m[2], m[3])
		}
		return defined, fmt.Errorf("%s: %s", f.Name, strings.TrimPrefix(err.Error(), "toml: "))
	}
	if unknown := defined.Undecoded(); len(unknown) > 0 {
		return defined, fmt.Errorf("%s: unknown setting %s", f.Pos(unknown[0]...), unknown[0])
	}
	return defined, nil
}

// Pos returns the line that has the last of the words as a key or a string. Each word is
// looked for from the line of the one before, as a key is below its table. The line is 0 if none is found.
func (f File) Pos(words ...string) source.Pos {
	found := source.Pos{File: f.Name}
	for _, word := range words {
		word = regexp.QuoteMeta(strings.ToValidUTF8(word, "?"))
		re := regexp.MustCompile(`(^|[\s{,\[.])` + word + `\s*[=\].]|["']` + word + `["']`)
		for pos, line := range source.Lines(f.Name, f.Text) {
			if pos.Line >= found.Line && re.MatchString(line) {
				found = pos
				break
			}
		}
	}
	return found
}

// Errorf blames the line that has word.
func (f File) Errorf(word, format string, args ...any) error {
	return fmt.Errorf("%s: %s", f.Pos(word), fmt.Sprintf(format, args...))
}
