package rc

import (
	"encoding/binary"
	"iter"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

// A Script is the commands of one section, packed: init keeps thousands for as long as it
// runs. Each is its line, the number of its words, and each word after its length.
type Script string

// NewScript packs commands, which are all from one file.
func NewScript(commands ...Command) Script {
	var packed []byte
	for _, c := range commands {
		packed = appendCommand(packed, c.Line, c.Args)
	}
	return Script(packed)
}

func appendCommand(packed []byte, line int, words []string) []byte {
	packed = binary.AppendUvarint(binary.AppendUvarint(packed, uint64(line)), uint64(len(words)))
	for _, word := range words {
		packed = append(binary.AppendUvarint(packed, uint64(len(word))), word...)
	}
	return packed
}

func (s *Script) number() int {
	n, size := binary.Uvarint([]byte((*s)[:min(len(*s), binary.MaxVarintLen64)]))
	*s = (*s)[size:]
	return int(n)
}

func (s *Script) word() string {
	size := s.number()
	word := (*s)[:size]
	*s = (*s)[size:]
	return string(word)
}

// Commands yields the commands, as being from a file.
func (s Script) Commands(file string) iter.Seq[Command] {
	return func(yield func(Command) bool) {
		for rest := s; rest != ""; {
			c := Command{Pos: source.Pos{File: file, Line: rest.number()}, Args: make([]string, rest.number())}
			for i := range c.Args {
				c.Args[i] = rest.word()
			}
			if !yield(c) {
				return
			}
		}
	}
}

// Has reports whether the keyword of some command matches.
func (s Script) Has(match func(keyword string) bool) bool {
	for s != "" {
		s.number()
		for i := range s.number() {
			if word := s.word(); i == 0 && match(word) {
				return true
			}
		}
	}
	return false
}

// A keeper holds what outlives the parsing. It lies close together, so that the files'
// texts and the parser's garbage can go back to the kernel in whole pages.
type keeper struct {
	text       strings.Builder
	words      []string
	actions    []Action
	conditions []Condition
}

func (k *keeper) keep(s string) string {
	if k.text.Cap()-k.text.Len() < len(s) {
		k.text = strings.Builder{}
		k.text.Grow(max(len(s), 8<<10))
	}
	k.text.WriteString(s)
	return k.text.String()[k.text.Len()-len(s):]
}

func (k *keeper) keepWords(words []string) []string {
	kept := carve(&k.words, words...)
	for i, word := range kept {
		kept[i] = k.keep(word)
	}
	return kept
}

// carve copies items to the start of what is left of a block, and takes a new block if need be.
func carve[T any](left *[]T, items ...T) []T {
	n := len(items)
	if n == 0 {
		return nil
	} else if len(*left) < n {
		*left = make([]T, max(n, 64))
	}
	part := (*left)[:n:n]
	*left = (*left)[copy(part, items):]
	return part
}
