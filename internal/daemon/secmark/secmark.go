// Package secmark turns packet_contexts into a table of nftables, which gives
// each packet the label that SELinux then checks against its socket's domain.
package secmark

import (
	"errors"
	"fmt"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	tableName = "seinit_secmark"
	// socketBuffer holds a transaction of packetcontexts.MaxRules lines, and its answers.
	socketBuffer = 16 << 20
	// loopback is the index of lo in every network namespace.
	loopback = 1
	// register is the only one that the rules need.
	register = 1
	// replyDirection is the kernel's IP_CT_DIR_REPLY.
	replyDirection = 1
)

// Load replaces the rules in force with those of the device's packet_contexts.
// After an error the old ones still hold.
func Load() error {
	rules, problems := packetcontexts.Load(tree.Device())
	if err := problems.Err(); err != nil {
		return err
	}
	return replace(func(t table) {
		if len(rules) == 0 {
			t.conn.DelTable(t.Table)
			return
		}
		t.label(rules)
	})
}

// Block replaces the rules in force with ones that drop every IP packet.
func Block() error {
	return replace(func(t table) {
		t.baseChain("block_in", nftables.ChainHookPrerouting, nftables.ChainPolicyDrop)
		t.baseChain("block_out", nftables.ChainHookOutput, nftables.ChainPolicyDrop)
	})
}

// table is one for IPv4 and IPv6, being filled within a transaction.
type table struct {
	conn *nftables.Conn
	*nftables.Table
}

// replace swaps the table in one transaction, so that each packet meets the old one or the new.
func replace(fill func(table)) error {
	conn, err := nftables.New(nftables.WithSockOptions(func(c *netlink.Conn) error {
		return errors.Join(c.SetReadBuffer(socketBuffer), c.SetWriteBuffer(socketBuffer))
	}))
	if err != nil {
		return err
	}
	t := table{conn, &nftables.Table{Family: nftables.TableFamilyINet, Name: tableName}}
	conn.AddTable(t.Table) // deleting one that does not exist would fail
	conn.DelTable(t.Table)
	conn.AddTable(t.Table)
	fill(t)
	if err := conn.Flush(); err != nil {
		// The first fault brings on the others.
		first, _, _ := strings.Cut(err.Error(), "\n")
		return fmt.Errorf("the kernel refuses the rules (%s): does the policy define each context as a %s, and has the kernel NF_TABLES_INET, NFT_CT, NETWORK_SECMARK and NF_CONNTRACK_SECMARK?",
			first, packetcontexts.Attribute)
	}
	return nil
}

func (t table) baseChain(name string, hook *nftables.ChainHook, policy nftables.ChainPolicy) *nftables.Chain {
	return t.conn.AddChain(&nftables.Chain{
		Table: t.Table, Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPrioritySecurity, Policy: &policy,
	})
}

func (t table) rule(chain *nftables.Chain, parts ...[]expr.Any) {
	r := &nftables.Rule{Table: t.Table, Chain: chain}
	for _, part := range parts {
		r.Exprs = append(r.Exprs, part...)
	}
	t.conn.AddRule(r)
}

func compare(load expr.Any, op expr.CmpOp, data []byte) []expr.Any {
	return []expr.Any{load, &expr.Cmp{Op: op, Register: register, Data: data}}
}

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: register} }

func connection(key expr.CtKey) expr.Any { return &expr.Ct{Key: key, Register: register} }

// label gives a reply, or an ICMP error, the label of its connection. Any other
// packet is looked up, not just a connection's first, so new rules also hold for open connections.
func (t table) label(rules packetcontexts.Rules) {
	objects := map[string]string{}
	for _, r := range rules {
		if objects[r.Context] == "" {
			objects[r.Context] = fmt.Sprint(r.Type(), "_", len(objects))
			t.conn.AddObj(&nftables.NamedObj{Table: t.Table, Name: objects[r.Context], Type: nftables.ObjTypeSecMark, Obj: &expr.SecMark{Ctx: r.Context}})
		}
	}
	native := binaryutil.NativeEndian.PutUint32
	related := []expr.Any{
		connection(expr.CtKeySTATE),
		&expr.Bitwise{SourceRegister: register, DestRegister: register, Len: 4, Mask: native(expr.CtStateBitRELATED), Xor: native(0)},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: register, Data: native(0)},
	}
	inherit := []expr.Any{
		connection(expr.CtKeySECMARK), &expr.Meta{Key: expr.MetaKeySECMARK, Register: register, SourceRegister: true},
		&expr.Verdict{Kind: expr.VerdictAccept},
	}
	remember := []expr.Any{meta(expr.MetaKeySECMARK), &expr.Ct{Key: expr.CtKeySECMARK, Register: register, SourceRegister: true}}
	for _, side := range []struct {
		direction packetcontexts.Direction
		hook      *nftables.ChainHook
		name      expr.MetaKey
		// A packet on lo passes both hooks, and only the second labels its connection.
		remembers []expr.Any
	}{
		{packetcontexts.In, nftables.ChainHookInput, expr.MetaKeyIIFNAME, nil},
		{packetcontexts.Out, nftables.ChainHookOutput, expr.MetaKeyOIFNAME, compare(meta(expr.MetaKeyOIF), expr.CmpOpNeq, native(loopback))},
	} {
		lines := t.conn.AddChain(&nftables.Chain{Table: t.Table, Name: string(side.direction) + "_lines"})
		for _, r := range rules {
			if r.Direction != side.direction {
				continue
			}
			mark := []expr.Any{&expr.Objref{Type: unix.NFT_OBJECT_SECMARK, Name: objects[r.Context]}, &expr.Verdict{Kind: expr.VerdictReturn}}
			for _, transport := range transports(r.Match) {
				t.rule(lines, interfaceIs(side.name, r.Interface), transport, mark)
			}
		}
		base := t.baseChain(string(side.direction)+"put", side.hook, nftables.ChainPolicyAccept)
		t.rule(base, compare(connection(expr.CtKeyDIRECTION), expr.CmpOpEq, []byte{replyDirection}), inherit)
		t.rule(base, related, inherit)
		t.rule(base, []expr.Any{&expr.Verdict{Kind: expr.VerdictJump, Chain: lines.Name}})
		t.rule(base, side.remembers, remember)
	}
}

func interfaceIs(key expr.MetaKey, pattern string) []expr.Any {
	prefix, wild := strings.CutSuffix(pattern, "*")
	if !wild {
		prefix += "\x00"
	} else if prefix == "" {
		return nil
	}
	return compare(meta(key), expr.CmpOpEq, []byte(prefix))
}

// transports returns the tests of protocol and port, of which a packet must pass one.
func transports(m packetcontexts.Match) (tests [][]expr.Any) {
	protocols := []packetcontexts.Protocol{m.Protocol}
	if m.Protocol == packetcontexts.Any {
		if m.FirstPort == 0 {
			return [][]expr.Any{nil}
		}
		protocols = packetcontexts.WithPorts()
	}
	for _, p := range protocols {
		test := compare(meta(expr.MetaKeyL4PROTO), expr.CmpOpEq, []byte{byte(p)})
		if m.FirstPort != 0 {
			port := binaryutil.BigEndian.PutUint16
			test = append(test,
				&expr.Payload{DestRegister: register, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2},
				&expr.Range{Op: expr.CmpOpEq, Register: register, FromData: port(m.FirstPort), ToData: port(m.LastPort)})
		}
		tests = append(tests, test)
	}
	return tests
}
