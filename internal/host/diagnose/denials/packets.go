package denials

import (
	"fmt"
	"strconv"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/format/printable"
)

// firstEphemeral is where the ports start that Linux gives to clients.
const firstEphemeral = 32768

// flow is what a record says of a packet. It does not name the protocol.
type flow struct {
	netif               string
	source, destination uint16
}

func (f *flow) set(key, value string) {
	port, _ := strconv.ParseUint(value, 10, 16)
	switch key {
	case "netif":
		f.netif = value
	case "src":
		f.source = uint16(port)
	case "dest":
		f.destination = uint16(port)
	}
}

// opening returns the packets that opened the connection of a denied one. It
// reports false if the record does not tell, or has an interface that no line could name.
func (d *Denial) opening() (packetcontexts.Match, bool) {
	inward, port := d.wants("recv"), d.flow.destination
	if port >= firstEphemeral && d.flow.source < firstEphemeral {
		inward, port = !inward, d.flow.source // a reply
	}
	words := []string{"out", d.flow.netif, "*", fmt.Sprint(port)}
	if inward {
		words[0] = "in"
	}
	if port == 0 {
		words[3] = "*"
	}
	m, err := packetcontexts.ParseMatch(words)
	return m, err == nil && netconf.IsInterfaceName(m.Interface)
}

// packet explains a denial on the label that packet_contexts, or iptables, gave.
func (doc *doctor) packet(d *Denial) bool {
	domain, typ := d.domain(), d.targetType()
	switch {
	case d.Class != "packet":
		return false
	case d.wants("relabelto") && (doc.Policy == nil || !doc.Policy.Is(typ, packetcontexts.Attribute)):
		g, _ := doc.group(d, Packet, "type "+typ, "%s may not label packets as %s.", domain, typ)
		g.note("A type for packets needs the attribute %s, as in \"type web_packet, %[1]s;\".", packetcontexts.Attribute)
		return true
	case !d.onlyWants("send", "recv"):
		return false
	}
	var rules packetcontexts.Rules
	if doc.Root != nil {
		rules, _ = packetcontexts.Load(*doc.Root)
	}
	packets, known := d.opening()
	var g *Diagnosis
	if typ == "unlabeled" {
		g, _ = doc.group(d, Packet, domain+" unlabeled", "%s uses packets that no rule labels. Once any packet has a label, the kernel checks them all.", domain)
		g.note("net_domain(%s) would allow it every packet without a label.", domain)
		if !known || packets.FirstPort == 0 || doc.Root != nil && len(rules) == 0 {
			return true
		}
		typ = doc.newType(domain, domain, "_packet")
		doc.declare(g, "packet.te", typ, packetcontexts.Attribute)
		g.add(packetcontexts.Kind, fmt.Sprintf("%s u:object_r:%s:s0", packets, typ))
		g.note("The record does not say which protocol it was: put tcp or udp in the place of the *.")
	} else {
		g, _ = doc.group(d, Packet, domain+" "+typ, "%s uses packets that are labelled %s, and no rule lets it.", domain, typ)
		if r, ok := labelledBy(rules, packets, typ); ok && known {
			g.note("The label comes from %s (%s). Replies inherit it.", printable.Quote(r.Pos.String()), printable.Quote(r.String()))
		}
		g.note("If %s is to be kept from this port or interface, the labels are doing their work: add nothing.", domain)
	}
	doc.allow(g, d, typ)
	// A connection goes both ways.
	g.grant(domain, typ, d.Class).also("send", "recv")
	return true
}

// labelledBy returns the line that gives such packets that type, in whichever protocol.
func labelledBy(rules packetcontexts.Rules, packets packetcontexts.Match, typ string) (packetcontexts.Rule, bool) {
	directions := []packetcontexts.Direction{packets.Direction}
	if packets.Interface == "lo" {
		directions = append(directions, packetcontexts.In, packetcontexts.Out) // such a packet goes both ways
	}
	for _, packets.Protocol = range append(packetcontexts.WithPorts(), 1, 58) { // and the two ICMPs
		for _, packets.Direction = range directions {
			if r, ok := rules.Lookup(packets); ok && r.Type() == typ {
				return r, true
			}
		}
	}
	return packetcontexts.Rule{}, false
}
