package denials

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

const (
	// MaxDistinct is the most denials, repeats aside, that a Log holds.
	MaxDistinct = 100_000
	// MaxLine is the length in bytes past which the rest of a line is ignored.
	// The kernel's records end at 9 kB.
	MaxLine = 64 << 10
	// maxWrapped is the most lines over which one record may be spread.
	maxWrapped = 8
	// maxPadding is the most that is kept of a line, to join it to the next.
	maxPadding = 256
	// maxStamps bounds the memory spent on recognising a record seen twice.
	maxStamps = 1 << 18
)

var (
	recordStart = regexp.MustCompile(`avc: +(denied|granted)`)
	brokenStart = regexp.MustCompile(strings.Join(strings.Split("avc:denied{", ""), `\s*`))
	auditStamp  = regexp.MustCompile(`audit\([0-9.]+:[0-9]+\)`)
	// lineStart matches what loggers put before a message of their own.
	lineStart  = regexp.MustCompile(`^(<\d+>|\[ *\d+\.\d+\]|(\d{4}-)?\d\d-\d\d[ T]\d\d:|--------- |[VDIWEF]/|type=[A-Z0-9_]+ |\S*[#$] )`)
	escapes    = regexp.MustCompile("\x1b\\[[0-9;?]*[A-Za-z]|\x00|\ufeff")
	typography = strings.NewReplacer("\u00a0", " ", "“", `"`, "”", `"`, "″", `"`)
	lostCount  = regexp.MustCompile(`audit_lost=[1-9]|(audit\w*|kauditd_printk_skb): \d+ callbacks suppressed|audit: rate limit exceeded`)
)

// Log is the denials of one or more logs, in order of first appearance. The
// zero Log is empty.
type Log struct {
	Denials []*Denial
	// Cut are the places of records with too little left to use.
	Cut []source.Pos
	// Failures are the other lines that show SELinux to be at fault.
	Failures []*Failure
	// Lossy says that the kernel reported dropping records.
	Lossy bool
	// everyFile says that it logged each file that a permissive domain used, and not just the first of a type.
	everyFile bool

	seen   map[string]*tally
	stamps map[string]bool
	failed map[string]bool       // the texts of Failures
	passed map[need]bool         // what a permissive kernel has let through
	latest map[[2]string]*Denial // by domain and process
	last   string                // the end of the line before
}

// tally counts a denial's records. User space logs each of its denials both
// with an audit stamp and without, so the larger count is the true one.
type tally struct {
	*Denial
	stamped, plain int
}

// pending is a record that may continue on the next line.
type pending struct {
	pos         source.Pos
	stamp, text string
	lines       int
	best        *Denial // the most that has been made of it so far
	whole       bool    // best has its class
	granted     bool
}

// Read adds the denials in a log from dmesg, logcat, auditd or a serial line.
// A log may be of any length.
func (l *Log) Read(name string, r io.Reader) error {
	if l.seen == nil {
		l.seen, l.stamps, l.failed = map[string]*tally{}, map[string]bool{}, map[string]bool{}
		l.passed, l.latest = map[need]bool{}, map[[2]string]*Denial{}
	}
	in := bufio.NewReader(source.NewReader(r))
	var open *pending
	for pos := (source.Pos{File: name, Line: 1}); ; {
		line, more, err := readLine(in)
		for _, text := range unquote(line, maxQuoted) {
			open = l.addLine(pos, text, open)
		}
		if len(l.Denials)+len(l.Cut)+len(l.Failures) > MaxDistinct {
			return fmt.Errorf("%s: more than the limit of %d different denials", pos, MaxDistinct)
		}
		if errors.Is(err, io.EOF) {
			l.finish(open)
			l.sharePaths()
			return nil
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if !more {
			pos.Line++
		}
	}
}

// readLine reads up to LF, CR or any run of CRs with its LF. A line of JSON may
// hold a whole log, so it comes in pieces that end after a string; more then says so.
func readLine(in *bufio.Reader) (_ string, more bool, _ error) {
	var line []byte
	for sawCR := false; ; {
		c, err := in.ReadByte()
		switch {
		case err != nil || c == '\n':
			return string(line), false, err
		case c == '\r':
			sawCR = true
		case sawCR:
			return string(line), false, in.UnreadByte()
		case len(line) > MaxLine/2 && strings.IndexByte(",}]", c) >= 0 && line[len(line)-1] == '"' && line[len(line)-2] != '\\':
			return string(line), true, in.UnreadByte()
		case len(line) < MaxLine:
			line = append(line, c)
		}
	}
}

func (l *Log) addLine(pos source.Pos, line string, open *pending) *pending {
	if strings.ContainsAny(line, "\x1b\x00\ufeff") {
		line = escapes.ReplaceAllString(line, "")
	}
	// The kernel writes such bytes in hexadecimal, so they come from a web page or an editor.
	if strings.ContainsAny(line, "\u00a0“”″") {
		line = typography.Replace(line)
	}
	if strings.Contains(line, "audit") && lostCount.MatchString(line) {
		l.Lossy = true
	}
	var starts [][]int
	if strings.Contains(line, "avc:") {
		starts = recordStart.FindAllStringIndex(line, -1)
	}
	before := l.last
	l.last = line[max(0, len(line)-maxPadding):]
	if starts == nil && strings.Contains(line, "{") {
		// The line may have been wrapped within the first words of a record.
		if at := brokenStart.FindStringIndex(before + line); at != nil && at[1] > len(before) {
			joined := before + line
			line = joined[:at[0]] + "avc: denied {" + joined[at[1]:]
			starts = [][]int{{at[0], at[0] + len("avc: denied")}}
			if open != nil && open.best == nil && strings.HasSuffix(strings.TrimSpace(open.text), "denied") {
				open = nil // it is this record
			}
		}
	}
	if starts == nil {
		l.addFailure(pos, line)
		return l.continueRecord(pos, line, open)
	}
	previous := 0
	for i, start := range starts {
		l.finish(open)
		open = nil
		end := len(line)
		if i+1 < len(starts) {
			end = starts[i+1][0]
		}
		granted := strings.HasSuffix(line[:start[1]], "granted")
		open = l.extend(&pending{pos: pos, stamp: auditStamp.FindString(line[previous:start[0]]), granted: granted}, line[start[0]:end])
		previous = start[1]
	}
	return open
}

func (l *Log) continueRecord(pos source.Pos, line string, open *pending) *pending {
	if open != nil && open.lines < maxWrapped && !lineStart.MatchString(line) && (!open.whole || !strings.Contains(line, "context=")) {
		return l.extend(open, line)
	}
	l.finish(open)
	if strings.Contains(line, "scontext=") && strings.Contains(line, "tclass=") && !strings.Contains(line, "op=") {
		l.Cut = append(l.Cut, pos) // it has lost its beginning
	}
	return nil
}

// extend adds text to a record, and returns the record unless it has ended.
func (l *Log) extend(p *pending, text string) *pending {
	p.text += text
	p.lines++
	d, whole := parseRecord(p.pos, p.text)
	// A line that does not continue the record must not spoil its last word.
	if p.best != nil && p.lines > 1 && whole && d.Class != p.best.Class && !vocabulary().classes[d.Class] && (p.whole || !strings.Contains(text, "=")) ||
		p.whole && d == nil {
		l.finish(p)
		return nil
	}
	if whole || p.best == nil {
		p.best, p.whole = d, whole
	}
	// Only a label that the policy does not know comes after the mode.
	if whole && (d.rawTarget != "" || d.targetType() != "unlabeled" && strings.Contains(p.text, "permissive=") && !strings.HasSuffix(strings.TrimSpace(p.text), "=")) {
		l.finish(p)
		return nil
	}
	return p
}

func (l *Log) finish(p *pending) {
	if p == nil {
		return
	}
	d := p.best
	if p.granted && (d == nil || !l.wasPassed(d)) {
		return
	}
	if d == nil {
		l.Cut = append(l.Cut, p.pos)
		return
	}
	for _, perm := range d.Permissions {
		if d.Permissive {
			l.passed[need{Source: d.Source, Target: d.Target, Class: d.Class, Perm: perm}] = true
		}
	}
	// Folders of one name are told apart, and so is what is made in them.
	process, folder := [2]string{d.Source, d.pid}, ""
	if d.in = d.folderAfter(l.latest[process]); d.in != nil {
		folder = d.in.inode
	} else if d.writesFolder() {
		folder = d.inode
	}
	key := fmt.Sprintf("%q", []string{d.Source, d.Target, d.Class, strings.Join(d.Permissions, " "), d.Path, d.Name, d.Ioctl, folder})
	t := l.seen[key]
	if t == nil {
		t = &tally{Denial: d}
		l.seen[key], l.Denials = t, append(l.Denials, d)
	}
	if len(l.latest) >= maxStamps {
		clear(l.latest)
	}
	l.latest[process] = t.Denial
	switch {
	case p.stamp == "":
		t.plain++
	case !l.stamps[p.stamp+key]:
		if t.stamped++; len(l.stamps) >= maxStamps {
			clear(l.stamps)
		}
		l.stamps[p.stamp+key] = true
	}
	t.Count = max(t.stamped, t.plain)
}

// wasPassed reports whether an access was granted only because a permissive kernel had logged its
// like before, for another file. It leaves d with the permissions of which that is true.
func (l *Log) wasPassed(d *Denial) bool {
	d.Permissions = slices.DeleteFunc(d.Permissions, func(perm string) bool {
		return !l.passed[need{Source: d.Source, Target: d.Target, Class: d.Class, Perm: perm}]
	})
	d.Permissive, l.everyFile = true, l.everyFile || len(d.Permissions) > 0
	return len(d.Permissions) > 0
}

// sharePaths gives a path to the records that have only a name. The kernel
// logs one or the other, depending on the system call.
func (l *Log) sharePaths() {
	type key struct{ target, class, name, device, inode string }
	paths := map[key]string{}
	for _, d := range l.Denials {
		if strings.HasPrefix(d.Path, "/") {
			paths[key{d.Target, d.Class, path.Base(d.Path), d.device, d.inode}] = d.Path
		}
	}
	for _, d := range l.Denials {
		if d.Path == "" && d.Name != "" && !d.namesEntry() {
			d.Path = paths[key{d.Target, d.Class, d.Name, d.device, d.inode}]
		}
	}
}
