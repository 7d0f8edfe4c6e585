package logd

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/logwire"
)

const (
	// maxClients are served at once, on each socket.
	maxClients = 32
	// clientTimeout is how long a client has to say what it wants.
	clientTimeout = 10 * time.Second
)

// accept serves the clients of a listening socket, each in a goroutine.
func (d *daemon) accept(fd int, serve func(conn *os.File, uid uint32) error) error {
	if err := unix.SetNonblock(fd, true); err != nil {
		return err
	}
	raw, err := os.NewFile(uintptr(fd), "listener").SyscallConn()
	if err != nil {
		return err
	}
	places := make(chan struct{}, maxClients)
	return raw.Read(func(uintptr) (done bool) {
		for {
			client, _, err := unix.Accept4(fd, unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK)
			if errors.Is(err, unix.EAGAIN) {
				return false
			} else if err != nil {
				time.Sleep(100 * time.Millisecond) // out of descriptors or memory
				continue
			}
			peer, err := unix.GetsockoptUcred(client, unix.SOL_SOCKET, unix.SO_PEERCRED)
			conn := os.NewFile(uintptr(client), "client")
			_ = conn.SetReadDeadline(time.Now().Add(clientTimeout))
			if err == nil && len(places) == cap(places) {
				err = fmt.Errorf("logd serves at most %d clients at once", maxClients)
			}
			if err != nil {
				hangUp(conn, err)
				continue
			}
			places <- struct{}{}
			go func() {
				hangUp(conn, serve(conn, peer.Uid))
				<-places
				d.Worked()
			}()
		}
	})
}

// hangUp gives the reason, if there is one and the client still listens.
func hangUp(conn *os.File, reason error) {
	if raw, err := conn.SyscallConn(); err == nil && reason != nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.Send(int(fd), []byte(logwire.Refusal+reason.Error()), unix.MSG_NOSIGNAL)
			// A request that is left unread would turn the reason into a reset.
			_ = unix.Shutdown(int(fd), unix.SHUT_RD)
			_, _ = unix.Read(int(fd), make([]byte, 256))
		})
	}
	_ = conn.Close()
}

// serveReader answers on logdr.
func (d *daemon) serveReader(conn *os.File, uid uint32) error {
	buf := make([]byte, 256)
	n, err := conn.Read(buf)
	if err != nil {
		return err
	}
	request, err := logwire.ParseRequest(string(buf[:n]))
	if err != nil {
		return err
	}
	r := reader{Request: request, store: d.store, seesKernel: uid == 0 || d.Debug, batch: make([]byte, 0, 4*maxRecord)}
	if d.catchUp(); r.LastBoot {
		r.Follow = false
		if r.store, err = d.lastBoot(); err != nil {
			return err
		}
	}
	gone := make(chan struct{})
	if r.Follow {
		_ = conn.SetReadDeadline(time.Time{})
		go func() {
			_, _ = conn.Read(buf)
			close(gone)
		}()
	}
	var wire []byte
	return r.run(gone, func(e logwire.Entry) error {
		wire = e.AppendRead(wire[:0])
		_, err := conn.Write(wire)
		return err
	})
}

func (d *daemon) lastBoot() (*store, error) {
	select {
	case <-d.diskOpen:
	case <-time.After(clientTimeout):
		return nil, errors.New("the log of the last boot is in /data, which is not ready")
	}
	s := newStore(d.store.size)
	_, err := load(filepath.Join(d.Dir, previousFile), "", s)
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("no earlier boot has left a log")
	}
	return s, err
}

// A reader picks what one client asked for.
type reader struct {
	logwire.Request
	store      *store
	seesKernel bool
	batch      []byte
}

// run sends what is there, and for Follow what comes until the client is gone.
func (r *reader) run(gone <-chan struct{}, send func(logwire.Entry) error) error {
	c, end := new(cursor), r.store.newest()
	sendOne := func(_ uint64, e logwire.Entry) error { return send(e) }
	if r.Tail > 0 {
		tails := r.tails(end)
		err := r.each(c, end, func(sequence uint64, e logwire.Entry) error {
			if t := tails[r.tailKey(e)]; t == nil || sequence < t[0] {
				return nil
			}
			return send(e)
		})
		if err != nil {
			return err
		}
	}
	for {
		if err := r.each(c, end, sendOne); err != nil || !r.Follow {
			return err
		}
		select {
		case <-r.store.after(end):
			end = r.store.newest()
		case <-gone:
			return nil
		}
	}
}

// each calls f with the entries from c up to the sequence number end.
func (r *reader) each(c *cursor, end uint64, f func(sequence uint64, e logwire.Entry) error) error {
	for {
		batch := r.store.next(c, end, r.batch)
		if len(batch) == 0 {
			return nil
		}
		for rec := range records(batch) {
			e := rec.entry()
			switch {
			case rec.kind() == cleared, rec.origin() == fromKernel && !r.seesKernel, r.Output && rec.origin() != fromOutput:
			case !r.Buffers.Has(e.Buffer), r.PID != 0 && e.PID != r.PID, e.Time < r.Since:
			default:
				if err := f(rec.sequence(), e); err != nil {
					return err
				}
			}
		}
	}
}

// tailKey says which tail an entry counts for.
func (r *reader) tailKey(e logwire.Entry) string {
	if r.Output {
		return string(e.Tag)
	}
	return ""
}

// tails returns the sequence numbers of the newest entries, oldest first.
func (r *reader) tails(end uint64) map[string][]uint64 {
	tails := map[string][]uint64{}
	_ = r.each(new(cursor), end, func(sequence uint64, e logwire.Entry) error {
		key := r.tailKey(e)
		t := append(tails[key], sequence)
		tails[key] = t[max(0, len(t)-r.Tail):]
		return nil
	})
	return tails
}
