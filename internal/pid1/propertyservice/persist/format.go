package persist

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/property/valid"
)

// The file is this protocol buffer. Three fields do not justify a protobuf
// library in init, and none could read on past damage.
//
//	message PersistentProperties {
//	    message Record { optional string name = 1; optional string value = 2; }
//	    repeated Record properties = 1;
//	}
const (
	tagRecord = 1<<3 | wireBytes
	tagName   = 1<<3 | wireBytes
	tagValue  = 2<<3 | wireBytes

	wireVarint = 0
	wire64     = 1
	wireBytes  = 2
	wire32     = 5
)

// The names that are stored. A staged value replaces the property named by the
// rest of its name at the next boot.
const (
	Prefix       = "persist."
	StagedPrefix = "next_boot."
)

func storable(name, value string) bool {
	return (strings.HasPrefix(name, Prefix) || strings.HasPrefix(name, StagedPrefix)) &&
		valid.Name(name) == nil && valid.Value(name, value) == nil
}

func appendBytes(b []byte, tag byte, data []byte) []byte {
	return append(binary.AppendUvarint(append(b, tag), uint64(len(data))), data...)
}

func encode(values map[string]string) []byte {
	var file, record []byte
	for _, name := range slices.Sorted(maps.Keys(values)) {
		record = appendBytes(record[:0], tagName, []byte(name))
		record = appendBytes(record, tagValue, []byte(values[name]))
		file = appendBytes(file, tagRecord, record)
	}
	return file
}

// field splits off the first field of b. body is set for strings and messages.
func field(b []byte) (tag uint64, body, rest []byte, ok bool) {
	tag, n := binary.Uvarint(b)
	if n <= 0 || tag>>3 == 0 {
		return 0, nil, nil, false
	}
	b = b[n:]
	var size uint64
	switch tag & 7 {
	case wireVarint, wireBytes:
		if size, n = binary.Uvarint(b); n <= 0 {
			return 0, nil, nil, false
		}
		if b = b[n:]; tag&7 == wireVarint {
			size = 0
		}
	case wire64:
		size = 8
	case wire32:
		size = 4
	default:
		return 0, nil, nil, false
	}
	if size > uint64(len(b)) {
		return 0, nil, nil, false
	}
	return tag, b[:size], b[size:], true
}

// record reads the record at the start of b. whole is false if it has fields
// that we do not know.
func record(b []byte) (name, value string, rest []byte, whole, ok bool) {
	tag, body, rest, ok := field(b)
	if !ok || tag != tagRecord {
		return "", "", nil, false, false
	}
	// Every writer puts the name first. Insisting on it makes a false start cheap.
	tag, text, body, ok := field(body)
	if !ok || tag != tagName || !bytes.HasPrefix(text, []byte(Prefix)) && !bytes.HasPrefix(text, []byte(StagedPrefix)) {
		return "", "", nil, false, false
	}
	// No name holds a record's tag, so stopping at one keeps the search linear.
	if bytes.IndexByte(text, tagRecord) >= 0 {
		return "", "", nil, false, false
	}
	name = string(text)
	if len(body) == 0 {
		return name, "", rest, true, storable(name, "")
	}
	if tag, text, body, ok = field(body); !ok || tag != tagValue || len(text) > valid.MaxValue {
		return "", "", nil, false, false
	}
	value = string(text)
	if len(body) > 0 {
		// The record's length may be what is damaged, so go on from the value's end.
		rest = b[len(b)-len(rest)-len(body):]
	}
	return name, value, rest, len(body) == 0, storable(name, value)
}

// decode returns every record that can be read, and whether that is all there
// is. After damage it looks for the next record byte by byte. Fields of a later
// format count as damage too, so that the file is kept before they are dropped.
func decode(b []byte) (values map[string]string, intact bool) {
	values, intact = map[string]string{}, true
	for len(b) > 0 {
		name, value, rest, whole, ok := record(b)
		if intact = intact && ok && whole; !ok {
			b = b[1:]
			continue
		}
		values[name], b = value, rest
	}
	return values, intact
}
