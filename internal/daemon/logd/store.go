package logd

import (
	"sync"

	"github.com/seinit/seinit/internal/format/logwire"
)

// A store is the log in memory: records one after another in a block of fixed
// size, of which only the used pages cost anything. It is safe for concurrent use.
type store struct {
	size int

	mu       sync.Mutex
	data     []byte
	sequence uint64        // of the newest record
	kernel   uint64        // how many of the kernel's records have been read
	saved    uint64        // the disk has been offered the records up to this one
	moves    int           // how often records have changed their place
	grown    chan struct{} // closed by the next record, if anyone waits
}

func newStore(size int) *store { return &store{size: size, data: make([]byte, 0, size)} }

func (s *store) add(from source, e *logwire.Entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.put(line, s.kernel, from, e)
}

// addLoss notes lines that never arrived. e says whose they were.
func (s *store) addLoss(from source, e logwire.Entry, lines uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e.Message = nil
	s.put(loss, lines, from, &e).asLoss(lines, lines)
}

// addKernel skips the records that an earlier logd of this boot has stored.
func (s *store) addKernel(r *logwire.KernelRecord) {
	s.mu.Lock()
	defer s.mu.Unlock()
	from := sourceOf(fromKmsg, 0, "")
	if r.FromKernel {
		from = sourceOf(fromKernel, 0, "")
	}
	if r.Sequence < s.kernel {
		return
	}
	if missed := r.Sequence - s.kernel; missed > 0 {
		s.put(loss, missed, sourceOf(fromKmsg, 0, ""), &logwire.Entry{Time: r.Time, Buffer: logwire.Kernel, Tag: ownTag}).asLoss(missed, missed)
	}
	s.kernel = r.Sequence + 1
	s.put(line, s.kernel, from, &r.Entry)
}

func (s *store) put(k kind, count uint64, from source, e *logwire.Entry) record {
	if k == cleared {
		s.remove(e.Buffer)
	}
	if len(s.data)+maxRecord > s.size {
		s.data = thin(s.data, s.size/4*3, s.saved)
		// With senders by the thousand, the notes alone could fill it.
		oldest := 0
		for r := range records(s.data) {
			if len(s.data)-oldest <= s.size/8*7 {
				break
			}
			oldest += len(r)
		}
		s.data = append(s.data[:0], s.data[oldest:]...)
		s.moves++
	}
	start := len(s.data)
	s.sequence++
	s.data = appendRecord(s.data, s.sequence, k, count, from, e)
	if s.grown != nil {
		close(s.grown)
		s.grown = nil
	}
	return s.data[start:]
}

func (s *store) remove(b logwire.Buffer) {
	kept := s.data[:0]
	for r := range records(s.data) {
		if r.buffer() != b {
			kept = append(kept, r...)
		}
	}
	s.data = kept
	s.moves++
}

// clear empties a buffer. It leaves a record, so that it holds for the disk too.
func (s *store) clear(b logwire.Buffer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.put(cleared, s.kernel, source{}, &logwire.Entry{Buffer: b})
}

// restore adds records from the disk.
func (s *store) restore(data []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for r := range records(data) {
		if r.buffer() > logwire.Kernel || r.kind() > cleared {
			continue
		}
		if r.kind() != loss {
			s.kernel = max(s.kernel, r.count())
		}
		s.saved = s.sequence
		e := r.fields()
		s.put(r.kind(), r.count(), source{r.origin(), r.owner()}, &e)
	}
	s.saved = s.sequence
}

// used returns the bytes that a buffer takes.
func (s *store) used(b logwire.Buffer) (size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for r := range records(s.data) {
		if r.buffer() == b && r.kind() != cleared {
			size += len(r)
		}
	}
	return size
}

// newest returns the last sequence number.
func (s *store) newest() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sequence
}

// after returns a channel that is closed once there is a record past a sequence number.
func (s *store) after(sequence uint64) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sequence > sequence {
		done := make(chan struct{})
		close(done)
		return done
	}
	if s.grown == nil {
		s.grown = make(chan struct{})
	}
	return s.grown
}

// A cursor is a reader's place in the log.
type cursor struct {
	sequence uint64 // of the last record that it has had
	offset   int    // of the next, for as long as no record moves
	moves    int
}

// next copies the following records into buf, as far as its capacity and the
// sequence number end allow. A reader works on the copy, so that a slow one holds up nobody.
func (s *store) next(c *cursor, end uint64, buf []byte) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.moves != s.moves {
		c.moves, c.offset = s.moves, 0
	}
	for r := range records(s.data[c.offset:]) {
		if len(buf)+len(r) > cap(buf) || r.sequence() > end {
			break
		}
		if c.offset += len(r); r.sequence() > c.sequence {
			buf, c.sequence = append(buf, r...), r.sequence()
		}
	}
	return buf
}

// takeUnsaved copies the records that are new to the disk, or all of them, and
// returns the last one's sequence number.
func (s *store) takeUnsaved(all bool) (data []byte, newest uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	start := 0
	for r := range records(s.data) {
		if all || r.sequence() > s.saved {
			break
		}
		start += len(r)
	}
	data, s.saved = append(data, s.data[start:]...), s.sequence
	for r := range records(data) {
		if r.kind() == loss && !all {
			r.asLoss(r.unsaved(), r.unsaved()) // the disk has the others, or their count
		}
	}
	return data, s.sequence
}

// lastSaved returns the sequence number up to which the disk has the records.
func (s *store) lastSaved() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.saved
}
