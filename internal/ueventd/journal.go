package ueventd

import (
	"errors"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/ueventd/devices"
)

// The journal is the ledger as a file. Each field of a record ends in NUL, which
// no name can hold. The header is journalMagic and the policy's stamp. A record is
//
//	PATH SUBSYSTEM INODE NODES {NAME BLOCK MAJOR MINOR MODE UID GID LINKS {NAME TARGET}}
//
// and replaces any earlier one of that PATH. An empty field follows it once /dev agrees.
const (
	journalMagic = "ueventd journal 1"
	spareRecords = 256
)

func appendFields(b []byte, fields ...string) []byte {
	for _, field := range fields {
		b = append(append(b, field...), 0)
	}
	return b
}

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = append(strconv.AppendUint(b, n, 10), 0)
	}
	return b
}

func appendDevice(b []byte, d device) []byte {
	b = appendNumbers(appendFields(b, d.path, d.subsystem), d.inode, uint64(len(d.nodes)))
	for _, n := range d.nodes {
		block := uint64(0)
		if n.Block {
			block = 1
		}
		b = appendNumbers(appendFields(b, n.Path), block,
			uint64(n.Major), uint64(n.Minor), uint64(n.Mode), uint64(n.UID), uint64(n.GID), uint64(len(n.Links)))
		for _, link := range n.Links {
			b = appendFields(b, link.Path, link.Target)
		}
	}
	return b
}

func (l *ledger) write(d device) { l.append(appendDevice(nil, d)) }

func (l *ledger) commit() {
	l.append([]byte{0})
	if l.records++; l.records > 2*len(l.devices)+spareRecords {
		l.rewrite()
	}
}

func (l *ledger) append(b []byte) {
	if l.journal != nil {
		if _, err := l.journal.Write(b); err != nil {
			l.abandon(err)
		}
	}
}

// rewrite replaces the journal by one record for each device.
func (l *ledger) rewrite() {
	b := appendNumbers(appendFields(make([]byte, 0, 96*len(l.devices)), journalMagic), l.policy)
	for _, d := range l.devices {
		if b = appendDevice(b, d); !d.unsure {
			b = append(b, 0)
		}
	}
	l.close()
	l.records = len(l.devices)
	err := l.dev.ResetLabel()
	if err == nil {
		l.journal, err = os.OpenFile(l.file+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC|syscall.O_NOFOLLOW, 0o600)
	}
	if err == nil {
		_, err = l.journal.Write(b)
	}
	if err == nil {
		err = os.Rename(l.file+".new", l.file)
	}
	if err != nil {
		l.abandon(err)
	}
}

// abandon removes a journal that can no longer be trusted. The next rewrite tries again.
func (l *ledger) abandon(err error) {
	l.log.Warnf("if ueventd restarts, it will set up all devices again: %v", err)
	l.close()
	_ = syscall.Unlink(l.file)
}

func (l *ledger) close() {
	if l.journal != nil {
		_ = l.journal.Close() // it lives in memory
		l.journal = nil
	}
}

// replay fills the ledger from the journal of an earlier ueventd, and carries that on.
func (l *ledger) replay() error {
	defer l.rewrite()
	data, err := os.ReadFile(l.file)
	if err != nil {
		return err
	}
	r := fieldReader{text: string(data)}
	if r.field() != journalMagic {
		return errors.New(l.file + " is not a journal of this version")
	}
	l.policy = r.number()
	for r.text != "" {
		d := r.device()
		if r.damaged { // the record was cut short, so nothing was made for it
			break
		}
		var done bool
		r.text, done = strings.CutPrefix(r.text, "\x00")
		if d.unsure = !done; d.empty() {
			delete(l.devices, d.path)
		} else {
			l.devices[d.path] = d
		}
	}
	return nil
}

type fieldReader struct {
	text    string
	damaged bool
}

func (r *fieldReader) field() string {
	field, rest, ok := strings.Cut(r.text, "\x00")
	r.text, r.damaged = rest, r.damaged || !ok
	return field
}

func (r *fieldReader) number() uint64 {
	n, err := strconv.ParseUint(r.field(), 10, 64)
	r.damaged = r.damaged || err != nil
	return n
}

func (r *fieldReader) device() device {
	d := device{path: r.field(), subsystem: r.field(), inode: r.number()}
	for nodes := r.number(); nodes > 0 && !r.damaged; nodes-- {
		n := devices.Node{Path: r.field(), Block: r.number() == 1}
		for _, value := range []*uint32{&n.Major, &n.Minor, &n.Mode, &n.UID, &n.GID} {
			*value = uint32(r.number())
		}
		for links := r.number(); links > 0 && !r.damaged; links-- {
			n.Links = append(n.Links, devices.Link{Path: r.field(), Target: r.field()})
		}
		d.nodes = append(d.nodes, n)
	}
	return d
}
