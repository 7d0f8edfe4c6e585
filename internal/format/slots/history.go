package slots

import "strings"

// A History is what a slot has offered to the loader while it held one image. As
// that image still runs, each of those updates waits for its boot or has been rolled back.
type History struct {
	// Running names that image, and Tried the updates' images.
	Running string
	Tried   []string
	// Keys names the keys that those images trust.
	Keys []string
}

const historyFormat = "seinit-slot-history 1"

// History returns that of the running image, which is empty if there is none, or it is damaged.
func (s State) History(running string) History {
	lines := s.readText(historySector, historyFormat)
	if lines == nil || lines[0] != running {
		return History{Running: running}
	}
	return History{running, strings.Fields(lines[1]), strings.Fields(lines[2])}
}

// Remember replaces the history. The sector has room for the last ten updates and the last eight keys.
func (s State) Remember(h History) error {
	last := func(n int, words []string) string { return strings.Join(words[max(0, len(words)-n):], " ") }
	return s.writeText(historySector, historyFormat, h.Running, last(10, h.Tried), last(8, h.Keys))
}
