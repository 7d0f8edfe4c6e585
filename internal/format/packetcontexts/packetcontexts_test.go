package packetcontexts

import (
	"flag"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestTheFirstMatchWins(t *testing.T) {
	var rules Rules
	if problems := rules.Add("f", `in eth0 tcp 80 u:object_r:web:s0 # why
IN eth* * 53-90 u:object_r:low:s0
out * 1 * u:object_r:ping:s0
in eth0 udp 60 u:object_r:hidden:s0
in * * * u:object_r:rest:s0
`); problems != nil {
		t.Fatal(problems)
	}
	for packet, want := range map[string]int{
		"in eth0 tcp 80": 1, "in eth00 tcp 80": 2, "in eth0 udp 80": 2, "in eth1 sctp 53": 2, "in eth1 tcp 91": 5,
		"in eth1 icmp *": 5, "in lo tcp 80": 5, "out lo icmp *": 3, "out eth0 tcp 80": 0,
	} {
		m, err := ParseMatch(strings.Fields(packet))
		if r, _ := rules.Lookup(m); err != nil || r.Pos.Line != want {
			t.Errorf("%s: line %d, %v; want %d", packet, r.Pos.Line, err, want)
		}
	}
	if problems := rules.Check(nil); len(problems) != 1 || !strings.HasPrefix(problems[0].Error(), "f:4: this line never wins: f:2") {
		t.Error(problems)
	}
}

func TestFaults(t *testing.T) {
	const context = " u:object_r:a:s0"
	for line, want := range map[string]string{
		"in eth0 tcp" + context:                               "five words",
		"input eth0 tcp 80" + context:                         "in or out",
		"in eth+ tcp 80" + context:                            "not an interface's name",
		"in a234567890123456 tcp 1" + context:                 "not an interface's name",
		"in eth0 256 *" + context:                             "the protocol is",
		"in eth0 icmp 8" + context:                            "has no ports",
		"in eth0 tcp 0" + context:                             "not a port",
		"in eth0 tcp 65536" + context:                         "not a port",
		"in eth0 tcp 90-80" + context:                         "not a port",
		"in eth0 tcp 80,443" + context:                        "not a port",
		"in eth0 tcp 80 web_packet":                           "not a context",
		"in eth0 tcp 80" + context + ";":                      "stray ';'",
		strings.Repeat("in * * *"+context+"\n", 100*MaxRules): "limit of 1024 lines",
	} {
		if problems := new(Rules).Add("f", line); len(problems) != 1 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%.40q: %v", line, problems)
		}
	}
}

func TestCoversAgreesWithSinglePackets(t *testing.T) {
	draw := func(t *rapid.T, choices ...string) (Match, bool) {
		var words []string
		for _, c := range choices {
			words = append(words, rapid.SampledFrom(strings.Fields(c)).Draw(t, "word"))
		}
		m, err := ParseMatch(words)
		if again, _ := ParseMatch(strings.Fields(m.String())); err == nil && again != m {
			t.Errorf("%v reads back as %v", m, again)
		}
		return m, err == nil
	}
	rapid.Check(t, func(t *rapid.T) {
		line := []string{"in", "* e* e0* e0 lo", "* tcp udp icmp", "* 1 2 1-2 2-3"}
		a, ok1 := draw(t, line...)
		b, ok2 := draw(t, line...)
		var packets []Match
		for _, name := range []string{"e0", "e00", "e1", "lo"} {
			packets = append(packets, Match{In, name, 1, 0, 0})
			for port := range uint16(4) {
				packets = append(packets, Match{In, name, 6, port + 1, port + 1}, Match{In, name, 17, port + 1, port + 1})
			}
		}
		if all := !slices.ContainsFunc(packets, func(p Match) bool { return b.Covers(p) && !a.Covers(p) }); ok1 && ok2 && a.Covers(b) != all {
			t.Errorf("%v covers %v: want %v", a, b, all)
		}
	})
}
