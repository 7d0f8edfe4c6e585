package logwire

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// Refusal starts the packet that tells a reader why it gets no entries.
const Refusal = "refused: "

// A Request is what a reader asks for, in the words of Android's liblog.
type Request struct {
	Follow  bool // go on with new entries
	Buffers Buffers
	Tail    int    // if not 0, only so many of the newest
	Since   int64  // in nanoseconds since 1970
	PID     uint32 // 0 for all

	// These are seinit's own.
	LastBoot bool
	Output   bool // only the output of services, with Tail counted for each
}

func (r Request) String() string {
	words, ids := []string{"dumpAndClose"}, []string{}
	if r.Follow {
		words[0] = "stream"
	}
	for b := range Kernel + 1 {
		if r.Buffers.Has(b) {
			ids = append(ids, strconv.Itoa(int(b)))
		}
	}
	words = append(words, fmt.Sprintf("lids=%s tail=%d start=%d.%09d pid=%d", strings.Join(ids, ","), r.Tail, r.Since/second, r.Since%second, r.PID))
	if r.LastBoot {
		words = append(words, "lastBoot")
	}
	if r.Output {
		words = append(words, "output")
	}
	return strings.Join(words, " ")
}

// ParseRequest ignores the words that it does not know, as Android does.
func ParseRequest(text string) (Request, error) {
	words := strings.Fields(strings.TrimRight(text, "\x00"))
	if len(words) == 0 || words[0] != "stream" && words[0] != "dumpAndClose" {
		return Request{}, errors.New("a request starts with stream or dumpAndClose")
	}
	r := Request{Follow: words[0] == "stream", Buffers: AllBuffers}
	for _, word := range words[1:] {
		bad := false
		number := func(digits string, bits int) uint64 {
			n, err := strconv.ParseUint(digits, 10, bits)
			bad = bad || err != nil
			return n
		}
		switch name, value, _ := strings.Cut(word, "="); name {
		case "lids":
			r.Buffers = 0
			for id := range strings.FieldsFuncSeq(value, func(c rune) bool { return c == ',' }) {
				r.Buffers |= 1 << number(id, 8)
			}
		case "tail":
			r.Tail = int(number(value, 31))
		case "start":
			seconds, nanoseconds, _ := strings.Cut(value, ".")
			r.Since = int64(number(seconds, 32)*second + number(nanoseconds, 30))
		case "pid":
			r.PID = uint32(number(value, 32))
		case "lastBoot":
			r.LastBoot = true
		case "output":
			r.Output = true
		}
		if bad {
			return Request{}, fmt.Errorf("%.40q has no valid number", word)
		}
	}
	return r, nil
}
