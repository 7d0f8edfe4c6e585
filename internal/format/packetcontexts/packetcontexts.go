// Package packetcontexts reads packet_contexts, whose lines give network packets
// their SELinux labels. See docs/packets.md.
package packetcontexts

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	// Kind is the name of the file among a policy's sources.
	Kind = "packet_contexts"
	// Attribute is what the type in each line must have.
	Attribute = "packet_type"
	// MaxRules is the most lines that a tree may have. The kernel tries them one by one.
	MaxRules = 1024
	// maxContext is the longest context that nftables takes.
	maxContext = 255
)

// StateProperty is where init says whether the rules are in force. It is unset
// on a system that has never had any.
const StateProperty = "selinux.packet_labels"

// The values of StateProperty.
const (
	Loaded = "loaded"
	Failed = "failed"
	None   = "none" // an update has taken the rules away
)

// ErrNetworkDown is the answer to bringing an interface up while the state is Failed.
var ErrNetworkDown = errors.New("the network stays down, since " + Kind + " could not be loaded or an iptables script has failed")

// Direction says whether a packet is for this machine or from it.
type Direction string

// The directions.
const (
	In  Direction = "in"
	Out Direction = "out"
)

// Protocol is an IP protocol's number, or Any.
type Protocol int

// Any is the protocol "*".
const Any Protocol = -1

var protocols = [...]struct {
	name   string
	number Protocol
}{{"*", Any}, {"icmp", 1}, {"igmp", 2}, {"tcp", 6}, {"udp", 17}, {"icmpv6", 58}, {"sctp", 132}}

// WithPorts returns the protocols in which a line's port is looked for.
func WithPorts() []Protocol { return []Protocol{6, 17, 132} }

func (p Protocol) String() string {
	for _, known := range protocols {
		if known.number == p {
			return known.name
		}
	}
	return strconv.Itoa(int(p))
}

// A Match is a set of packets.
type Match struct {
	Direction Direction
	// Interface is a name, or the start of names followed by "*".
	Interface string
	Protocol  Protocol
	// FirstPort and LastPort bound the destination's port. Both are 0 for "*".
	FirstPort, LastPort uint16
}

// A Rule is one line.
type Rule struct {
	Pos source.Pos
	Match
	Context string
}

// Rules are in the order in which they are tried.
type Rules []Rule

func (m Match) String() string {
	port := "*"
	if m.FirstPort != m.LastPort {
		port = fmt.Sprintf("%d-%d", m.FirstPort, m.LastPort)
	} else if m.FirstPort != 0 {
		port = fmt.Sprint(m.FirstPort)
	}
	return fmt.Sprintf("%s %s %s %s", m.Direction, m.Interface, m.Protocol, port)
}

// Covers reports whether every packet of other is also one of m.
func (m Match) Covers(other Match) bool {
	prefix, wild := strings.CutSuffix(m.Interface, "*")
	hasPorts := slices.Contains(WithPorts(), other.Protocol) || other.Protocol == Any
	return m.Direction == other.Direction &&
		(m.Interface == other.Interface || wild && strings.HasPrefix(other.Interface, prefix)) &&
		(m.Protocol == Any || m.Protocol == other.Protocol) &&
		(m.FirstPort == 0 || hasPorts && m.FirstPort <= other.FirstPort && other.LastPort <= m.LastPort)
}

// Lookup returns the first rule that covers the packets.
func (rules Rules) Lookup(packets Match) (Rule, bool) {
	for _, r := range rules {
		if r.Covers(packets) {
			return r, true
		}
	}
	return Rule{}, false
}

// Load reads the files that are in force in a tree. It may have none.
func Load(root tree.Root) (rules Rules, problems source.Problems) {
	for _, name := range root.ContextFiles(Kind) {
		text, err := root.ReadText(name)
		if err != nil {
			problems.Unreadable(root.Path(name), err)
		}
		problems = append(problems, rules.Add(root.Path(name), text)...)
	}
	return rules, problems
}

// Add appends the rules of a file's text.
func (rules *Rules) Add(name, text string) (problems source.Problems) {
	for pos, line := range source.Lines(name, text) {
		if len(*rules)+len(problems) >= MaxRules {
			problems.Errorf(pos, "syntax", "more than the limit of %d lines", MaxRules)
			break
		}
		line, _, _ = strings.Cut(line, "#")
		r, err := parseLine(line)
		if r.Pos = pos; err != nil {
			problems.Errorf(pos, "syntax", "%v", err)
		} else {
			*rules = append(*rules, r)
		}
	}
	return problems
}

func parseLine(line string) (r Rule, err error) {
	if err := source.StrayInContext(line); err != nil {
		return r, err
	}
	words := source.AppendFields(nil, line)
	if len(words) != 5 {
		return r, fmt.Errorf("want the five words in|out INTERFACE PROTOCOL PORT CONTEXT, not %d", len(words))
	}
	if r.Match, err = ParseMatch(words[:4]); err != nil {
		return r, err
	}
	if r.Context = words[4]; strings.Count(r.Context, ":") < 2 || len(r.Context) > maxContext {
		return r, fmt.Errorf("%.64q is not a context such as u:object_r:web_packet:s0, of at most %d bytes", r.Context, maxContext)
	}
	return r, nil
}

// ParseMatch reads the words of a line that come before its context.
func ParseMatch(words []string) (m Match, err error) {
	if len(words) != 4 {
		return m, errors.New("want in|out INTERFACE PROTOCOL PORT")
	}
	m.Direction, m.Interface = Direction(strings.ToLower(words[0])), words[1]
	if m.Direction != In && m.Direction != Out {
		return m, fmt.Errorf("the direction is in or out, not %.32q", words[0])
	}
	// iptables writes "eth+", which here would quietly match nothing.
	if name := strings.TrimSuffix(m.Interface, "*"); len(name) > 15 || strings.ContainsAny(name, `*+?/:,"'`) {
		return m, fmt.Errorf("%.32q is not an interface's name, or the start of one followed by *", m.Interface)
	}
	if m.Protocol, err = parseProtocol(words[2]); err != nil || words[3] == "*" {
		return m, err
	}
	if m.Protocol != Any && !slices.Contains(WithPorts(), m.Protocol) {
		return m, fmt.Errorf("protocol %s has no ports: write *", m.Protocol)
	}
	from, to, isRange := strings.Cut(words[3], "-")
	if !isRange {
		to = from
	}
	first, err1 := strconv.ParseUint(from, 10, 16)
	last, err2 := strconv.ParseUint(to, 10, 16)
	if err1 != nil || err2 != nil || first == 0 || first > last {
		return m, fmt.Errorf("%.32q is not a port from 1 to 65535, a range such as 8000-8099, or *", words[3])
	}
	m.FirstPort, m.LastPort = uint16(first), uint16(last)
	return m, nil
}

func parseProtocol(word string) (Protocol, error) {
	for _, known := range protocols {
		if strings.EqualFold(known.name, word) {
			return known.number, nil
		}
	}
	if n, err := strconv.ParseUint(word, 10, 8); err == nil {
		return Protocol(n), nil
	}
	return 0, fmt.Errorf("the protocol is tcp, udp, sctp, icmp, icmpv6, igmp, a number below 256 or *, not %.32q", word)
}

// Check reports the contexts that the policy does not let a packet have, and
// warns of the lines that an earlier one hides.
func (rules Rules) Check(policy *binpolicy.Policy) (problems source.Problems) {
	for i, r := range rules {
		if first, hidden := rules[:i].Lookup(r.Match); hidden {
			problems.Warnf(r.Pos, "unreachable", "this line never wins: %s (%s) comes first and matches all its packets", first.Pos, first.Match)
		}
		if policy == nil {
			continue
		}
		if _, err := policy.ParseContext(r.Context); err != nil {
			problems.Errorf(r.Pos, "undefined-context", "%v", err)
		} else if !policy.Is(r.Type(), Attribute) {
			problems.Errorf(r.Pos, "undefined-context", "%s is not a type for packets: declare it as `type %[1]s, %s;`", r.Type(), Attribute)
		}
	}
	return problems
}

// Type returns the type in the rule's context.
func (r Rule) Type() string { return strings.Split(r.Context, ":")[2] }

// ModuleDir is where an image keeps Modules. Nothing is loaded from it unless there are rules.
const ModuleDir = "/system/lib/modules/netfilter"

// Modules returns the kernel's drivers that the rules take. Since Linux 6.2 the last is part of the first.
func Modules() []string { return []string{"nf_tables", "nft_ct", "nft_objref"} }
