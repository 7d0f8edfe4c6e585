package qemu

import (
	"context"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/seinit/seinit/internal/instrument/channel"
	"github.com/seinit/seinit/internal/linux/resume"
)

// The console shows the kernel's messages only above a level, which quiet or
// the guest may change. So auditd is asked to put on the console every record
// that the level hides. Where it does not, we read the guest's record instead.

// A recordState is what is known of one boot's audit records.
type recordState struct {
	silenced bool // the console is known to hide them
	// unmirrored is whether auditd was found not to be running.
	unmirrored bool
	// raised is whether the level was put back for the shutdown.
	raised   bool
	waitOnce sync.Once
}

const (
	// mirrorNote is auditd's answer to androidboot.audit_console=1.
	mirrorNote = "auditd: every audit record goes to the console"
	// lossNote starts the lines that we add to the log ourselves.
	lossNote = "seinit: the audit record is incomplete: "
	advice   = "; keep auditd running, and boot with androidboot.audit_console=1"
)

var (
	loss = regexp.MustCompile(`kauditd_printk_skb: \d+ callbacks suppressed|audit: audit_lost=[1-9]|auditd: at least \d+ audit records were lost|` +
		`^type=DAEMON_ERR .* op=lost |avc: \d+ records did not reach the audit socket|init: property denials came too fast|service 'auditd' has not ended|^` + lossNote)
	auditSerial = regexp.MustCompile(`audit\(\d+\.\d+:(\d+)\)`)
)

// IsLoss reports whether a line of the log says that denials may be missing from it.
func IsLoss(line string) bool { return loss.MatchString(line) }

// LostDenials returns the lines of FullLog for which IsLoss is true.
func (m *Machine) LostDenials() []string {
	return slices.DeleteFunc(m.FullLog(), func(line string) bool { return !IsLoss(line) })
}

// silences reports whether a kernel command line keeps audit records off the console.
func silences(cmdline string) (silent bool) {
	const notice = 5 // their level
	for word := range strings.FieldsSeq(cmdline) {
		if number, ok := strings.CutPrefix(word, "loglevel="); ok {
			level, _ := strconv.Atoi(number)
			silent = level <= notice
		} else if word == "quiet" || word == "debug" {
			silent = word == "quiet"
		}
	}
	return silent && !slices.Contains(strings.Fields(cmdline), "ignore_loglevel")
}

// readRecord prints this boot's audit records, and then "whole" if it had a
// source that is up to date. It tries nothing that the policy would refuse.
const readRecord = `whole=
if [ "$(getprop ro.debuggable)" = 1 ]; then dmesg | grep -F 'audit('; whole=whole; fi
case $(getprop -Z ro.boot.audit_console) in *:audit_console_prop:*)
	id=$(getprop ` + resume.BootProperty + `); [ "$id" ] || read id </proc/sys/kernel/random/boot_id
	cat /data/misc/audit/audit.old /data/misc/audit/audit.log | sed -n "/ boot=$id /,\$p" | grep . &&
		[ "$(getprop init.svc.auditd)" = running ] && whole=whole
esac
echo $whole`

// ReadDenials adds to Log the audit records that the guest has and the console
// did not show. If some may be missing, it adds a line for which IsLoss is
// true. PowerOff and Reboot do this first.
func (m *Machine) ReadDenials(ctx context.Context) error { return m.readDenials(ctx, false) }

func (m *Machine) readDenials(ctx context.Context, last bool) error {
	c := m.current()
	foreign := m.opts.Image.Android != "" || m.opts.Prepared != nil
	if !foreign && m.line == nil {
		c.record.waitOnce.Do(func() {
			// The shell can be up before auditd is.
			starting, cancel := WithTimeout(ctx, 10*time.Second)
			defer cancel()
			_ = c.await(starting, c.announced)
		})
	}
	c.mu.Lock()
	announced, silenced := c.announced(), c.record.silenced
	c.mu.Unlock()
	if announced {
		request := channel.Request{Kind: channel.Run, Text: "getprop init.svc.auditd"}
		if m.drivesOwnImage() {
			request = channel.Request{Kind: channel.GetProp, Text: "init.svc.auditd"}
		}
		r, err := m.ask(ctx, request)
		if err != nil || r.Status != 0 {
			return err // a guest that can start no program has still announced the mirror
		}
		running := strings.TrimSpace(r.Stdout) == "running"
		c.mu.Lock()
		c.record.unmirrored = !running
		c.mu.Unlock()
		if running {
			return nil
		}
	}
	// Another system's policy may refuse our questions, so it is asked only if need be.
	if foreign && !silenced {
		return nil
	}
	r, err := m.Run(ctx, readRecord)
	if err != nil {
		return err
	}
	// A real board was running before we listened.
	late := m.line != nil && c == m.boots[0] || m.opts.ADB != ""
	if !c.merge(r.Stdout, late) || !last {
		return nil
	}
	r, err = m.Run(ctx, `[ "$(getprop ro.debuggable)" = 1 ] && dmesg -n 7`)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.record.raised = err == nil && r.Status == 0
	return err
}

func (c *console) announced() bool {
	return slices.ContainsFunc(c.text.lines, func(line string) bool { return strings.HasSuffix(line, mirrorNote) })
}

// merge adds what readRecord printed to the log, and returns whether the console hides records.
func (c *console) merge(printed string, late bool) (silenced bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.notify()
	seen, highest := map[int]bool{}, 0
	isNew := func(line string) bool {
		serial := 0 // that of auditd's own lines
		if m := auditSerial.FindStringSubmatch(line); m != nil {
			serial, _ = strconv.Atoi(m[1])
		}
		if serial == 0 || seen[serial] {
			return false
		}
		seen[serial], highest = true, max(highest, serial)
		return true
	}
	for _, line := range c.text.lines {
		isNew(line)
	}
	for line := range strings.Lines(printed) {
		if line = strings.TrimSuffix(line, "\n"); isNew(line) {
			c.record.silenced = c.record.silenced || !late
			c.addLine(line)
		} else if IsLoss(line) {
			c.addLine(line)
		}
	}
	switch whole := strings.HasSuffix("\n"+printed, "\nwhole\n"); {
	case !whole && (c.record.silenced || c.record.unmirrored || late):
		c.addLine(lossNote + "the guest's own cannot be read" + advice)
	case len(seen) < highest: // the kernel numbers its records from 1
		c.addLine(fmt.Sprintf("%s%d of %d records are missing%s", lossNote, highest-len(seen), highest, advice))
	}
	return c.record.silenced
}

// closeRecord notes the records that nobody saw between the last reading and the machine's stop.
func (c *console) closeRecord() {
	if r := &c.record; r.silenced && !r.raised && (r.unmirrored || !c.announced()) {
		c.addLine(lossNote + "the console was quiet when the machine stopped" + advice)
	}
}

func (c *console) addLine(line string) {
	if IsLoss(line) && slices.Contains(c.text.lines, line) {
		return
	}
	c.text.lines = append(c.text.lines, line)
	if c.echo != nil {
		_, _ = io.WriteString(c.echo, line+"\r\n") // as in receive
	}
}
