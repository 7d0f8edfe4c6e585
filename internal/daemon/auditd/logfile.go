package auditd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// reorder is how far out of order events may arrive: each CPU numbers its own,
// and queues them a moment later.
const reorder = 64

// tally is the account of one boot's events.
type tally struct {
	serial uint32 // the highest so far
	gaps   uint32 // how many below it never came
	lost   uint32 // how many have been reported as lost
}

// tallyFormat ends auditd's own lines. From the last of them and the records
// after it, a restarted auditd knows what is written already.
const tallyFormat = " boot=%s serial=%d gaps=%d lost=%d\n"

// logFile is audit.log. It holds no descriptor between writes, so /data can be unmounted.
type logFile struct {
	dir, boot string
	maxSize   int64

	tally
	resumed uint32          // events up to here were an earlier auditd's
	late    map[uint32]bool // recent gaps, which may yet be filled
	written tally           // as of the end of the file
	pending []byte

	pacer *pacer
	// Since the last write, the budget has kept out so many records that are like earlier ones, and so many that are not.
	folded, dropped int
}

func openLog(dir, boot string, maxSize int64) *logFile {
	f := &logFile{dir: dir, boot: boot, maxSize: maxSize, late: map[uint32]bool{}, pacer: newPacer()}
	for _, name := range []string{"audit.log", "audit.old"} {
		if text, _ := os.ReadFile(dir + "/" + name); len(text) > 0 {
			f.resume(string(text))
			break
		}
	}
	f.resumed, f.written = f.serial, f.tally
	f.pending = f.ownLine("DAEMON_START", "op=start", f.tally)
	return f
}

func (f *logFile) resume(text string) {
	ours := false
	for line := range strings.Lines(text) {
		if i := strings.Index(line, " boot="); i >= 0 && strings.HasPrefix(line, "type=DAEMON_") {
			var boot string
			_, err := fmt.Sscanf(line[i:], tallyFormat, &boot, &f.serial, &f.gaps, &f.lost)
			ours = err == nil && boot == f.boot
		} else if ours {
			f.count(record{text: line}.serial())
		}
	}
	if !ours {
		f.tally = tally{}
	}
}

func (f *logFile) ownLine(kind, what string, t tally) []byte {
	now := time.Now()
	return fmt.Appendf(nil, "type=%s msg=audit(%d.%03d:0): %s"+tallyFormat,
		kind, now.Unix(), now.Nanosecond()/1e6, what, f.boot, t.serial, t.gaps, t.lost)
}

func (f *logFile) count(serial uint32) {
	if f.late[serial] {
		delete(f.late, serial)
		f.gaps--
	}
	if serial <= f.serial {
		return
	}
	f.gaps += serial - f.serial - 1
	for missing := serial - 1; missing > f.serial && serial-missing <= reorder; missing-- {
		f.late[missing] = true
	}
	for missing := range f.late {
		if serial-missing > reorder {
			delete(f.late, missing)
		}
	}
	f.serial = serial
}

func (f *logFile) add(now time.Time, r record) {
	serial, line := r.serial(), r.line()
	if serial <= f.resumed {
		return
	}
	f.count(serial)
	if n, ok := f.pacer.admit(now, r, len(f.pending)+len(line)); ok {
		f.pending = append(f.pending, line...)
	} else if n == newRule {
		f.dropped++
	} else {
		f.folded++
	}
}

// addLosses notes and returns the losses since the last call. The kernel counts
// what it dropped, numbered or not, and the gaps show what vanished later. The
// two overlap, so only the larger is certain.
func (f *logFile) addLosses(dropped uint32) uint32 {
	total := max(dropped, f.gaps)
	if total <= f.lost {
		return 0
	}
	n := total - f.lost
	f.lost = total
	f.pending = append(f.pending, f.ownLine("DAEMON_ERR", fmt.Sprintf("op=lost records=%d", n), f.tally)...)
	return n
}

// full reports whether no more can wait. One more record still fits in an empty file.
func (f *logFile) full() bool { return int64(len(f.pending)) >= f.maxSize/4 }

// flush makes the pending lines durable: all of them or, with an error, none.
func (f *logFile) flush(now time.Time) error {
	if f.folded > 0 {
		f.pending = append(f.pending, f.ownLine("DAEMON_ERR", fmt.Sprintf("op=folded records=%d", f.folded), f.tally)...)
	}
	if f.dropped > 0 {
		f.pending = append(f.pending, f.ownLine("DAEMON_ERR", fmt.Sprintf("op=lost records=%d", f.dropped), f.tally)...)
	}
	f.folded, f.dropped = 0, 0
	if len(f.pending) == 0 {
		return nil
	}
	name, data := f.dir+"/audit.log", f.pending
	if info, err := os.Stat(name); err == nil && info.Size() > 0 && info.Size()+int64(len(data)) >= f.maxSize {
		if err := os.Rename(name, f.dir+"/audit.old"); err != nil {
			return err
		}
		f.pacer.forget() // so that each file has a sample of what goes on
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	file, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_APPEND|unix.O_NOFOLLOW, 0o640)
	if err != nil {
		return err
	}
	defer file.Close()
	_ = file.Chmod(0o640) // a service's umask shuts out the group log
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if last := make([]byte, 1); size > 0 {
		if _, err := file.ReadAt(last, size-1); err == nil && last[0] != '\n' { // the power was cut
			data = append([]byte{'\n'}, data...)
		}
	} else if !bytes.HasPrefix(data, []byte("type=DAEMON_")) {
		data = append(f.ownLine("DAEMON_ROTATE", "op=rotate", f.written), data...)
	}
	if _, err = file.Write(data); err == nil {
		err = file.Sync()
	}
	if err != nil {
		_ = file.Truncate(size)
		return err
	}
	f.pacer.wrote(now, len(data))
	f.pending, f.written = f.pending[:0], f.tally
	return nil
}
