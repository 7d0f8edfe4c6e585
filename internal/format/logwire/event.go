package logwire

import (
	"math"
	"strconv"
)

// The types of an event's values.
const (
	eventInt = iota
	eventLong
	eventString
	eventList
	eventFloat
)

// droppedEvent is the one by which liblog says how many entries it could not send.
const droppedEvent = 1006

// DroppedEvent returns the entry that reports so many unsent ones.
func DroppedEvent(count uint32) Entry {
	return Entry{Buffer: Events, Tag: le.AppendUint32(nil, droppedEvent), Message: le.AppendUint32([]byte{eventInt}, count)}
}

// Dropped returns the count of such a report, and 0 for any other entry.
func (e *Entry) Dropped() uint32 {
	if e.Buffer != Events || le.Uint32(e.Tag) != droppedEvent || len(e.Message) != 5 || e.Message[0] != eventInt {
		return 0
	}
	return le.Uint32(e.Message[1:])
}

// Text returns the entry, with an event's number and values spelled out.
func (e Entry) Text() Entry {
	if e.Buffer.Binary() {
		e.Tag = append(strconv.AppendUint([]byte{'['}, uint64(le.Uint32(e.Tag)), 10), ']')
		if len(e.Message) > 0 {
			text, _, ok := appendValue(nil, e.Message)
			if e.Message = text; !ok {
				e.Message = append(text, '^') // Android's mark of an event that is cut short
			}
		}
	}
	return e
}

// appendValue spells the first value of b. An entry's size bounds the depth of lists.
func appendValue(text, b []byte) (_, rest []byte, ok bool) {
	if len(b) < 2 {
		return text, nil, false
	}
	switch kind, b := b[0], b[1:]; {
	case kind == eventInt && len(b) >= 4:
		return strconv.AppendInt(text, int64(int32(le.Uint32(b))), 10), b[4:], true
	case kind == eventLong && len(b) >= 8:
		return strconv.AppendInt(text, int64(le.Uint64(b)), 10), b[8:], true
	case kind == eventFloat && len(b) >= 4:
		return strconv.AppendFloat(text, float64(math.Float32frombits(le.Uint32(b))), 'f', 6, 64), b[4:], true
	case kind == eventString && len(b) >= 4 && le.Uint32(b) <= uint32(len(b)-4):
		end := 4 + le.Uint32(b)
		return append(text, b[4:end]...), b[end:], true
	case kind == eventList:
		text, rest = append(text, '['), b[1:]
		for i := range b[0] {
			if i > 0 {
				text = append(text, ',')
			}
			if text, rest, ok = appendValue(text, rest); !ok {
				return text, nil, false
			}
		}
		return append(text, ']'), rest, true
	}
	return text, nil, false
}
