package qemu

import (
	"bytes"
	"regexp"
	"strings"
)

// maxLine is the length at which a line without an end is broken.
const maxLine = 64 << 10

var (
	timestamp = regexp.MustCompile(`\[ *\d+\.\d{6}\]`)
	// timestampStart also matches one that has only partly arrived.
	timestampStart = regexp.MustCompile(`\[ *\d+\.\d{6}\]|\[[ \d.]*$`)
	escape         = regexp.MustCompile(`\x1b\[[0-9;?]*[A-Za-z]|\x01`)
	// anyPrompt is loose, since users set their own. shellPrompt is Android's,
	// and is asked for where a mistake would cost something.
	anyPrompt   = regexp.MustCompile(`[#$] $`)
	shellPrompt = regexp.MustCompile(`:/\S* [#$] $`)
	// notPrompt is the start of a line of U-Boot's. Keys that come before the kernel listens can jam the serial port.
	notPrompt = regexp.MustCompile(`(^\s*##| (block|dev) #) $`)
	lastWords = regexp.MustCompile(`^(?:\[[^]]*\])* ?(?:reboot: )?(Power down$|System halted$|Power off not available|Restarting system(?:$| with command)|Kernel panic - not syncing|---\[ end Kernel panic|Rebooting in \d+ seconds)`)
)

// A transcript turns console text into lines. A kernel message that lands in
// the middle of another line becomes a line of its own, and the other goes on.
type transcript struct {
	lines   []string
	partial []byte
	// prompts counts the lines that have looked like a shell waiting for input.
	prompts  int
	counted  bool // partial is one of them
	buried   bool // a kernel message has come since partial began
	panicked bool
	stop     Stop
}

func (t *transcript) add(text []byte) {
	for piece := range bytes.Lines(text) {
		t.partial = append(t.partial, piece...)
		if bytes.HasSuffix(piece, []byte("\n")) || len(t.partial) >= maxLine {
			t.endLine()
		}
	}
	if len(text) > 0 && !t.counted && anyPrompt.Match(t.typed()) && !notPrompt.Match(t.partial) {
		t.prompts++
		t.counted = true
	}
}

func (t *transcript) endLine() {
	start := 0
	if at := timestamp.FindIndex(t.partial); at != nil && len(t.partial) < maxLine {
		start = at[0]
	} else {
		t.counted = false
	}
	line := string(bytes.Trim(t.partial[start:], "\r\n"))
	t.partial, t.buried = t.partial[:start], start > 0
	t.lines = append(t.lines, line)

	words := lastWords.FindStringSubmatch(line)
	switch {
	case words == nil:
	case words[1] == "Kernel panic - not syncing":
		t.panicked = true // its trace is still to come
	case words[1] == "Power down":
		t.stop = PoweredOff
	case words[1] == "System halted" || words[1] == "Power off not available":
		t.stop = Halted
	case strings.HasPrefix(words[1], "Restarting system"):
		t.stop = Rebooted
	case t.panicked:
		t.stop = Panicked
	}
}

// typed returns the unfinished line without a kernel message that is arriving.
func (t *transcript) typed() []byte {
	line := t.partial
	if len(line) > 1024 {
		return nil // too long for a prompt, and for a search after every byte
	}
	if at := timestampStart.FindIndex(line); at != nil {
		line = line[:at[0]]
	}
	return escape.ReplaceAll(line, nil)
}

// atShell reports whether the console shows the shell's prompt and nothing after it.
func (t *transcript) atShell() bool { return shellPrompt.Match(t.typed()) }

// cutOff ends a denial of which only the start was printed, and which so cannot be judged.
const cutOff = " [cut off]"

func (t *transcript) flush() {
	if denial.Match(t.partial) {
		t.partial = append(t.partial, cutOff...)
	}
	if len(t.partial) > 0 {
		t.lines, t.partial = append(t.lines, string(t.partial)), nil
	}
}
