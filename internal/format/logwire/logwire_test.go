package logwire

import (
	"bytes"
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func brief(e Entry) string { return fmt.Sprintf("%c/%s: %s", e.Priority.Letter(), e.Tag, e.Message) }

func TestSyslog(t *testing.T) {
	for datagram, want := range map[string]string{
		"<30>Jan  1 00:00:09 broker[77]: up\n":                   "I/broker: up",
		"<11>Dec 24 23:59:59 cron: a: b\x00":                     "E/cron: a: b",
		"<12>2030-01-01T00:00:00Z app[1]: dated":                 "W/app: dated",
		"<15>1 2030-01-01T00:00:00Z host app 1 - - \ufeffmodern": "D/app: modern",
		"<8>1 - - - - - [a b=\"c\"] d":                           "F/syslog: [a b=\"c\"] d",
		"<14>1 is a number of seven or more words":               "I/syslog: 1 is a number of seven or more words",
		"no header at all":                                       "I/syslog: no header at all",
		"<x>tag: text":                                           "I/<x>tag: text",
		"":                                                       "I/syslog: ",
	} {
		if e := ParseSyslog([]byte(datagram)); brief(e) != want || e.PID != 0 {
			t.Errorf("%q is %q of pid %d, want %q", datagram, brief(e), e.PID, want)
		}
	}
}

func TestKernel(t *testing.T) {
	for record, want := range map[string]string{
		"6,7,1500,-;usb 1-1: caf\\xc3\\xa9 \\x5c\n SUBSYSTEM=usb\n": "I/kernel: usb 1-1: café \\",
		"3,7,1500,-,caller=T1;init: not init\n":                     "E/kernel: init: not init",
		"28,7,1500,-;init: late\n":                                  "W/init: late",
		"12,7,1500,-;kernel: not the kernel\n":                      "W/kmsg: kernel: not the kernel",
	} {
		r, ok := ParseKernel([]byte(record))
		if !ok || brief(r.Entry) != want || r.Sequence != 7 || r.Time != 1_500_000 || r.FromKernel != (string(r.Tag) == "kernel") {
			t.Errorf("%q is %q, %+v; want %q", record, brief(r.Entry), r, want)
		}
	}
}

func TestLiblogDatagram(t *testing.T) {
	got, ok := ParseWrite([]byte("\x03\x39\x30\x01\x00\x00\x00\x02\x00\x00\x00\x05tag\x00text\x00"))
	want := Entry{Buffer: System, TID: 12345, Time: 1e9 + 2, Priority: Warn, Tag: []byte("tag"), Message: []byte("text")}
	if diff := cmp.Diff(want, got); !ok || diff != "" {
		t.Errorf("%v, %s", ok, diff)
	}
}

func TestEvents(t *testing.T) {
	for values, want := range map[string]string{
		"\x03\x03\x00\xff\xff\xff\xff\x02\x02\x00\x00\x00hi\x04\x00\x00\xc0\x3f": "[-1,hi,1.500000]",
		"\x01\x00\x00\x00\x00\x01\x00\x00\x00":                                   "4294967296",
		"\x03\x02\x00\x01\x00\x00\x00\x02\xff\xff\xff\xff":                       "[1,^",
	} {
		e := Entry{Buffer: Events, Priority: Info, Tag: []byte{42, 0, 0, 0}, Message: []byte(values)}.Text()
		if brief(e) != "I/[42]: "+want {
			t.Errorf("%q is %q, want %q", values, brief(e), want)
		}
	}
}

func TestStyles(t *testing.T) {
	at := time.Date(2030, 1, 2, 3, 4, 5, 6_007_008, time.Local)
	e := Entry{Time: at.UnixNano(), PID: 12, TID: 345, UID: 1000, Priority: Warn, Tag: []byte("tag"), Message: []byte("a\tb\x1b\n")}
	for words, want := range map[string]string{
		"":                "01-02 03:04:05.006    12   345 W tag     : a\tb\\x1b\n",
		"uid,year usec":   "2030-01-02 03:04:05.006007  1000    12   345 W tag     : a\tb\\x1b\n",
		"brief":           "W/tag     (   12): a\tb\\x1b\n",
		"process":         "W(   12) a\tb\\x1b  (tag)\n",
		"thread":          "W(   12:  345) a\tb\\x1b\n",
		"time,monotonic":  "     2.000 W/tag     (   12): a\tb\\x1b\n",
		"long":            "[ 01-02 03:04:05.006    12:  345 W/tag      ]\na\tb\\x1b\n\n",
		"brief,color,tag": "\x1b[38;5;166mW/tag     : a\tb\\x1b\x1b[0m\n",
	} {
		s := Style{Boot: at.Add(-2 * time.Second)}
		if err := s.Set(words); err != nil || string(s.Append(nil, &e)) != want {
			t.Errorf("-v %q: %v\n got %q\nwant %q", words, err, s.Append(nil, &e), want)
		}
	}
	if err := new(Style).Set("fancy"); err == nil {
		t.Error("an unknown format is taken")
	}
}

func TestFilter(t *testing.T) {
	for rules, want := range map[string]string{"": "aV aE bV bE", "a:w": "aE bV bE", "*:S,b": "bV bE", "* a:S": "bE", "a:F a:v *:6": "aV aE bE"} {
		var f Filter
		err := f.Add(rules)
		var got []string
		for _, name := range strings.Fields("aV aE bV bE") {
			if p, _ := ParsePriority(name[1:]); f.Shows(&Entry{Tag: []byte(name[:1]), Priority: p}) {
				got = append(got, name)
			}
		}
		if err != nil || strings.Join(got, " ") != want {
			t.Errorf("%q shows %q, %v; want %q", rules, got, err, want)
		}
	}
	for _, bad := range []string{":W", "a:", "a:x", "a:?"} {
		if new(Filter).Add(bad) == nil {
			t.Errorf("%q is taken", bad)
		}
	}
}

func TestRequests(t *testing.T) {
	want := Request{Follow: true, Buffers: 1<<Main | 1<<System, Tail: 5, Since: 7e9 + 8, PID: 9}
	if got, err := ParseRequest("stream lids=0,3 tail=5 timeout=7200 start=7.000000008 pid=9"); err != nil || got != want {
		t.Errorf("liblog's request is %+v, %v", got, err)
	}
	want.Follow, want.LastBoot, want.Output = false, true, true
	if got, err := ParseRequest(want.String()); err != nil || got != want {
		t.Errorf("%s is %+v, %v", want, got, err)
	}
	for _, bad := range []string{"", "GET /", "stream tail=-1", "stream lids=x", "stream start=99999999999.0"} {
		if _, err := ParseRequest(bad); err == nil {
			t.Errorf("%q is taken", bad)
		}
	}
}

// Whatever arrives, it reaches a reader unchanged, and is shown as printable lines that all have their heading.
func TestAnyInputIsHarmless(t *testing.T) {
	pieces := rapid.OneOf(rapid.SliceOfN(rapid.Byte(), 0, 12), rapid.Map(rapid.SampledFrom([]string{
		"<13>", "1 ", "- ", "tag: ", "t[1]: ", "\n", "\x00", "\x1b", "\u009b", "\u202e", `\x0a`, "6,1,1,-;", "12,1,1,-;", "\x03\x02",
		"\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00", "\x02\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00", strings.Repeat("é", 2100),
	}), func(s string) []byte { return []byte(s) }))
	rapid.Check(t, func(t *rapid.T) {
		data := bytes.Join(rapid.SliceOfN(pieces, 0, 10).Draw(t, "pieces"), nil)
		entries := []Entry{ParseSyslog(data)}
		if e, ok := ParseWrite(data); ok {
			entries = append(entries, e)
		}
		if r, ok := ParseKernel(bytes.Clone(data)); ok {
			entries = append(entries, r.Entry)
		}
		for _, e := range entries {
			wire := e.AppendRead(nil)
			got, ok := ParseRead(wire)
			if diff := cmp.Diff(e, got, cmpopts.EquateEmpty()); !ok || diff != "" || len(wire) > MaxPacket {
				t.Fatalf("%d bytes, %v: %s", len(wire), ok, diff)
			}
			got, style := got.Text(), Style{layout: "thread"}
			for line := range strings.Lines(string(style.Append(nil, &got))) {
				steers := strings.ContainsFunc(line[:len(line)-1], func(r rune) bool { return unicode.IsControl(r) && r != '\t' || r == '\u202e' })
				if steers || !utf8.ValidString(line) || !strings.HasPrefix(line[1:], "(    0:") {
					t.Fatalf("shown as %q", line)
				}
			}
		}
	})
}
