package spawn

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"strings"
)

// lackedInterpreter says which other file a program needs in order to run, or
// returns "". When that file is absent, exec fails as if the program were.
func lackedInterpreter(program string) string {
	f, err := os.Open(program)
	if err != nil {
		return ""
	}
	defer f.Close()
	head := make([]byte, 4096)
	n, _ := f.Read(head)
	what, name := "loader", loaderOf(head[:n])
	if line, isScript := strings.CutPrefix(string(head[:min(n, 256)]), "#!"); isScript {
		what, name = "interpreter", strings.TrimLeft(line, " \t")
		name = name[:strings.IndexAny(name+"\n", " \t\n")]
	}
	if plain, ok := strings.CutSuffix(name, "\r"); ok {
		return fmt.Sprintf("its interpreter %q has a CR (carriage return) after it; save the script with Unix line ends", plain)
	}
	if name == "" {
		return ""
	}
	if _, err := os.Stat(name); err == nil {
		return fmt.Sprintf("its %s %q needs a loader or an interpreter of its own", what, name)
	}
	return fmt.Sprintf("its %s %q", what, name)
}

// loaderOf finds PT_INTERP in the start of a little-endian ELF file. It spares PID 1 package debug/elf.
func loaderOf(head []byte) string {
	if !bytes.HasPrefix(head, []byte("\x7fELF")) || len(head) < 64 {
		return ""
	}
	// at reads a number of some bytes, or 0 past the end.
	at := func(offset, size uint64) uint64 {
		var word [8]byte
		if offset < uint64(len(head)) {
			copy(word[:size], head[offset:])
		}
		return binary.LittleEndian.Uint64(word[:])
	}
	const ptInterp = 3
	word := uint64(4) << (head[4] / 2 % 2) // the class is 1 for 32 bits, and 2 for 64
	table, entrySize, entries := at(24+word, word), at(30+3*word, 2), at(32+3*word, 2)
	for i := range entries {
		entry := table + i*entrySize
		if text := at(entry+word, word); at(entry, 4) == ptInterp && text < uint64(len(head)) {
			name, _, _ := bytes.Cut(head[text:], []byte{0})
			return string(name)
		}
	}
	return ""
}
