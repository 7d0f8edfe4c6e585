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

// slowBytes is the memory that the slow clients' requests take.
func (v *server) slowBytes() (total int) {
	for _, c := range v.slow {
		total += cap(c.data)
	}
	return total
}

func (v *server) park(c caller, data []byte) {
	if err := v.watch(unix.EPOLL_CTL_ADD, c.fd, unix.EPOLLIN); err != nil {
		v.answer(&c, "", wire.Unfinished(data, "init could not wait ("+err.Error()+")"))
		return
	}
	v.slow = append(v.slow, &slowClient{caller: c, data: slices.Clone(data), deadline: time.Now().Add(requestTimeout)})
	v.shed()
}

func (v *server) unpark(c *slowClient) {
	// Closing is not enough: a child between fork and exec shares the socket.
	_ = v.watch(unix.EPOLL_CTL_DEL, c.fd, 0)
	v.slow = slices.DeleteFunc(v.slow, func(other *slowClient) bool { return other == c })
}

func (v *server) readMore(fd int) {
	i := slices.IndexFunc(v.slow, func(c *slowClient) bool { return c.fd == fd })
	if i < 0 {
		return // dropped earlier in this pass
	}
	c := v.slow[i]
	data, open := v.receive(fd)
	c.data = append(c.data, data...)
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
	for len(v.slow) > 0 {
		c := v.slow[0]
		if c.deadline.After(now) {
			return c.deadline
		}
		// Its request may have come while init itself was kept from running.
		if v.readMore(c.fd); len(v.slow) > 0 && v.slow[0] == c {
			v.drop(c, "the client stalled")
		}
	}
	return time.Time{}
}

func (v *server) shed() {
	for len(v.slow) > maxSlowClients || v.slowBytes() > maxSlowBytes {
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
	for _, c := range v.slow {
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
