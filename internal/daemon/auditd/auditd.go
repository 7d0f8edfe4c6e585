// Package auditd keeps the kernel's audit records, which include init's
// property denials, in a file of bounded size.
package auditd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/resume"
	"github.com/seinit/seinit/pkg/property"
)

// Dir is the folder of audit.log and audit.old.
const Dir = "/data/misc/audit"

const (
	// readyProperty is set by auditd.rc once Dir exists with its label.
	readyProperty = "auditd.storage_ready"
	// readyVariable comes with the option reports_ready.
	readyVariable = "SEINIT_READY"
	// maxHeld is how many records wait in memory, for /data or for a slow disk.
	maxHeld = 8192
	// catchUp names the note that has the kernel send what it holds, which is tried maxCatchUps times.
	catchUp     = "catch-up"
	maxCatchUps = 10
	// settle is how long a late record has to turn up before it counts as lost.
	settle     = time.Second
	retryPause = 5 * time.Second
)

type daemon struct {
	log     *klog.Logger
	mirror  *mirror
	kernel  *kernel
	queue   chan record
	overrun atomic.Bool // the socket has been full, and no catch-up note has come back since
}

// run serves until SIGTERM. audit.log becomes audit.old before it passes maxSize bytes.
func run(log *klog.Logger, maxSize int64) error {
	footprint.PaceGC()
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	var props property.Client
	boot, err := resume.BootName(props.Get)
	if err != nil {
		return err
	}
	k, err := register()
	if err != nil {
		return fmt.Errorf("cannot become the kernel's audit daemon: %w", err)
	}
	d := &daemon{log: log, kernel: k, queue: make(chan record, maxHeld)}
	if d.mirror, err = openMirror(); err != nil {
		log.Warnf("cannot write to the console: %v", err)
	}
	// From here on the kernel prints its records itself, and receive drains the socket.
	context.AfterFunc(ctx, func() { d.mirror.handBack(); k.resign() })
	received := make(chan error, 1)
	go func() {
		received <- d.receive()
		close(d.queue)
		stop()
	}()

	err = props.Wait(ctx, readyProperty, "1")
	if err == nil {
		d.store(ctx, openLog(Dir, boot, maxSize))
	} else if !errors.Is(err, context.Canceled) {
		return err
	}
	return <-received
}

// receive queues the records so far, then each new one. It never waits for the disk.
func (d *daemon) receive() error {
	// The kernel stops printing records once it has a daemon, but dmesg is where people look first.
	echo := d.log.Tagged("audit")
	// When this note comes back, all that went before it is in the kernel's log.
	d.note("start")
	records, err := d.kernel.receive(2 * time.Second)
	early, earlyErr := printed()
	if earlyErr != nil {
		d.log.Warnf("cannot read the records from before the start: %v", earlyErr)
	}
	seen := map[record]bool{} // with audit=1 the kernel sends those again
	for _, r := range early {
		seen[r] = true
		d.hold(r)
		d.mirror.show(levelNotice, "audit: type=%d %s", r.kind, r.text)
	}
	if d.mirror != nil && earlyErr == nil {
		d.warn("every audit record goes to the console")
	}
	if fd, err := strconv.Atoi(os.Getenv(readyVariable)); err == nil {
		_ = syscall.Close(fd) // init now starts the other services
	}
	for ; ; records, err = d.kernel.receive(0) {
		for _, r := range records {
			if strings.HasSuffix(r.text, "'auditd op="+catchUp+"'") {
				d.overrun.Store(false)
			}
			if !seen[r] {
				d.hold(r)
				echo.Warnf("type=%d %s", r.kind, r.text)
				d.mirror.show(levelWarning, "audit: type=%d %s", r.kind, r.text)
			}
		}
		switch {
		case errors.Is(err, syscall.ENOBUFS):
			d.overrun.Store(true)
		case errors.Is(err, errResigned):
			return nil
		case err != nil:
			return err
		}
	}
}

// warn logs what whoever watches the console for denials has to know.
func (d *daemon) warn(text string) {
	d.log.Warnf("%s", text)
	d.mirror.show(levelWarning, "auditd: %s", text)
}

// hold makes room by dropping the oldest record, which then shows as a gap.
func (d *daemon) hold(r record) {
	if len(d.queue) == cap(d.queue) {
		select {
		case <-d.queue:
		default:
		}
	}
	d.queue <- r
}

// note sends a record of our own through the kernel, of the one type that passes while auditing is off.
func (d *daemon) note(op string) {
	if _, err := d.kernel.ask(unix.AUDIT_USER_AVC, []byte("auditd op="+op+"\x00")); err != nil {
		d.log.Warnf("cannot write to the audit socket: %v", err)
	}
}

// store writes the queue to the file until it is closed.
func (d *daemon) store(ctx context.Context, file *logFile) {
	var settled, due <-chan time.Time
	unanswered := 0 // notes since the last record
	for open := true; open; {
		var r record
		select {
		case r, open = <-d.queue:
			if unanswered = 0; open {
				file.add(time.Now(), r)
			} else {
				d.reportLosses(file)
			}
			if settled == nil {
				settled = time.After(settle)
			}
		case <-due:
		case <-settled:
			settled = nil
			footprint.TrimSoon()
			d.reportLosses(file)
			// What did not fit in the socket waits in the kernel for a later record. One
			// that is sent while the socket is still full only joins them, and is no new overrun.
			if d.overrun.Load() && unanswered < maxCatchUps {
				d.note(catchUp)
				settled, unanswered = time.After(settle), unanswered+1
			}
		}
		wait, waits := file.pacer.wait(time.Now())
		if due = nil; !open || file.full() || waits && wait <= 0 && len(d.queue) == 0 {
			d.flush(ctx, file)
		} else if waits && len(d.queue) == 0 {
			due = time.After(wait)
		}
	}
}

// flush keeps trying while /data is full or read-only.
func (d *daemon) flush(ctx context.Context, file *logFile) {
	for failed := false; ; failed = true {
		err := file.flush(time.Now())
		if err == nil {
			return
		}
		if !failed && ctx.Err() == nil {
			d.log.Errorf("%v; keeping the newest %d records in memory", err, maxHeld)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryPause):
		}
	}
}

func (d *daemon) reportLosses(file *logFile) {
	s, err := d.kernel.status()
	if err != nil {
		d.log.Warnf("cannot ask the kernel for its losses: %v", err)
	}
	if n := file.addLosses(s.Lost); n > 0 {
		file.pacer.writeLater(time.Now())
		d.warn(fmt.Sprintf("at least %d audit records were lost", n))
	}
}
