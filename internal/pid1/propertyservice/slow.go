package propertyservice

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/wire"
)

// What clients may cost init while their requests are incomplete.
const (
	maxSlowClients = 128
	maxSlowBytes   = 512 << 10
	requestTimeout = 5 * time.Second
)

// A slowClient has connected, but has not sent its whole request.
type slowClient struct {
	caller
	data     []byte
	deadline time.Time
}

type slowClients struct {
	list  []*slowClient // oldest first
	bytes int
}

func (v *server) park(c caller, data []byte) {
	if err := v.watch(unix.EPOLL_CTL_ADD, c.fd, unix.EPOLLIN); err != nil {
		v.answer(&c, "", wire.Unfinished(data, "init could not wait ("+err.Error()+")"))
		return
	}
	client := &slowClient{caller: c, deadline: time.Now().Add(requestTimeout)}
	v.slow.list = append(v.slow.list, client)
	v.slow.add(client, data)
	v.shed()
}

func (s *slowClients) add(c *slowClient, data []byte) {
	s.bytes -= cap(c.data)
	c.data = append(c.data, data...)
	s.bytes += cap(c.data)
}

func (v *server) unpark(c *slowClient) {
	// Closing is not enough: a child between fork and exec shares the socket.
	_ = v.watch(unix.EPOLL_CTL_DEL, c.fd, 0)
	v.slow.list = slices.DeleteFunc(v.slow.list, func(other *slowClient) bool { return other == c })
	v.slow.bytes -= cap(c.data)
}

func (v *server) readMore(fd int) {
	i := slices.IndexFunc(v.slow.list, func(c *slowClient) bool { return c.fd == fd })
	if i < 0 {
		return // dropped earlier in this pass
	}
	c := v.slow.list[i]
	data, open := v.receive(fd)
	v.slow.add(c, data)
	if request, refusal, done := parse(&c.caller, c.data, open); done {
		v.unpark(c)
		v.serve(&c.caller, request, refusal)
	}
	v.shed()
}

func (v *server) drop(c *slowClient, why string) {
	v.unpark(c)
	// Its descriptor may be needed now, so it does not wait for the log.
	refusal := wire.Unfinished(c.data, why)
	v.logRefusal(&c.caller, "", refusal)
	hangUp(c.fd, c.legacy, refusal)
}

// expire drops the clients whose time is up, and returns when the next one's will be.
func (v *server) expire(now time.Time) time.Time {
	for len(v.slow.list) > 0 {
		c := v.slow.list[0]
		if c.deadline.After(now) {
			return c.deadline
		}
		// Its request may have come while init itself was kept from running.
		if v.readMore(c.fd); len(v.slow.list) > 0 && v.slow.list[0] == c {
			v.drop(c, "the client stalled")
		}
	}
	return time.Time{}
}

func (v *server) shed() {
	for len(v.slow.list) > maxSlowClients || v.slow.bytes > maxSlowBytes {
		v.evict("too many clients were stalling")
	}
}

// evict drops the oldest client of the peer that costs most, so that a flood
// pushes out its own connections and nobody else's.
func (v *server) evict(why string) {
	type share struct {
		peer   peer
		cost   int
		oldest *slowClient
	}
	shares := make([]share, 0, 8)
	var greediest share
	for _, c := range v.slow.list {
		p := c.peer()
		i := slices.IndexFunc(shares, func(s share) bool { return s.peer == p })
		if i < 0 {
			i, shares = len(shares), append(shares, share{peer: p, oldest: c})
		}
		if shares[i].cost += maxSlowBytes/maxSlowClients + cap(c.data); shares[i].cost > greediest.cost {
			greediest = shares[i]
		}
	}
	if greediest.oldest != nil {
		v.drop(greediest.oldest, why)
	}
}
