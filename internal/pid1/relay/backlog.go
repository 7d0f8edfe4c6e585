package relay

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/seinit/seinit/internal/format/relaypacket"
)

const (
	// maxBacklog is the memory for what logd has not taken yet.
	maxBacklog = 512 << 10
	// packetCost is that of a packet, apart from its data.
	packetCost = 96
	// maxQueues is the number past which the senders of datagrams share a queue by user and domain.
	maxQueues = 128
)

// A backlog keeps a queue for each sender. They take turns to be sent, and the
// longest pays when memory runs out, so a flood costs nobody else a line.
type backlog struct {
	queues []*queue
	size   int
}

type queue struct {
	sender  identity
	packets []relaypacket.Packet // never empty, since the first carries the count of those lost
	size    int
}

type identity struct {
	name     string
	uid, pid uint32
	syslog   bool
}

func cost(p relaypacket.Packet) int {
	if p.Data == nil {
		return 0
	}
	return packetCost + len(p.Data)
}

func (b *backlog) empty() bool { return len(b.queues) == 0 }

func (b *backlog) add(p relaypacket.Packet) {
	q := b.queueOf(p)
	p.Data = append([]byte{}, p.Data...)
	q.packets = append(q.packets, p)
	q.size, b.size = q.size+cost(p), b.size+cost(p)
	for b.size > maxBacklog {
		b.dropOldest(slices.MaxFunc(b.queues, func(x, y *queue) int { return cmp.Compare(x.size, y.size) }))
	}
}

func (b *backlog) queueOf(p relaypacket.Packet) *queue {
	id := identity{name: p.Name, uid: p.UID, syslog: p.Syslog}
	find := func() int { return slices.IndexFunc(b.queues, func(q *queue) bool { return q.sender == id }) }
	if p.Syslog {
		if id.pid = p.PID; len(b.queues) >= maxQueues && find() < 0 {
			id.pid = 0
		}
	}
	if i := find(); i >= 0 {
		return b.queues[i]
	}
	b.queues = append(b.queues, &queue{sender: id})
	return b.queues[len(b.queues)-1]
}

// dropOldest spares the newest lines, which tell how a service ended.
func (b *backlog) dropOldest(q *queue) {
	p := b.take(q)
	if p.Lost += lines(p); len(q.packets) > 0 {
		q.packets[0].Lost += p.Lost
	} else {
		p.Data = nil
		q.packets = append(q.packets, p)
	}
}

func lines(p relaypacket.Packet) uint64 {
	switch {
	case len(p.Data) == 0:
		return 0
	case p.Syslog:
		return 1
	}
	return 1 + uint64(bytes.Count(p.Data[:len(p.Data)-1], []byte{'\n'}))
}

func (b *backlog) take(q *queue) relaypacket.Packet {
	p := q.packets[0]
	q.packets[0], q.packets = relaypacket.Packet{}, q.packets[1:]
	q.size, b.size = q.size-cost(p), b.size-cost(p)
	return p
}

// drain hands packets to write until it refuses one.
func (b *backlog) drain(write func(relaypacket.Packet) bool) {
	for !b.empty() && write(b.queues[0].packets[0]) {
		q := b.queues[0]
		b.take(q)
		if b.queues[0], b.queues = nil, b.queues[1:]; len(q.packets) > 0 {
			b.queues = append(b.queues, q)
		}
	}
}
