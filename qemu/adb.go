package qemu

import (
	"bufio"
	"context"
	"io"
	"regexp"
	"time"

	"github.com/seinit/seinit/internal/host/adbclient"
	"github.com/seinit/seinit/internal/instrument/channel"
)

// An adbLine stands in for the console of a board that is reached over adb: a
// shell on a terminal, and a second command that follows the kernel's log.
type adbLine struct {
	device adbclient.Device

	// These belong to the latest boot.
	hangUp   context.CancelFunc
	log      *adbclient.Command
	caughtUp chan struct{} // closed when the log has ended
}

var shutdownLine = regexp.MustCompile(`init: shutting down \((reboot|shutdown)`)

func (a *adbLine) listen(ctx context.Context, c *console, first bool) error {
	// A board that reboots is away for a while.
	for err := a.device.Connect(ctx); err != nil; err = a.device.Connect(ctx) {
		if first || ctx.Err() != nil {
			return err
		}
		time.Sleep(500 * time.Millisecond)
	}
	session, hangUp := context.WithCancel(context.WithoutCancel(ctx))
	// A release image keeps the kernel's log from the shell, so there the denials are read from auditd's.
	log, err := a.device.Start(session, `[ "$(getprop ro.debuggable)" = 1 ] && exec testagent `+channel.LogArgument)
	var shell *adbclient.Command
	if err == nil {
		shell, err = a.device.Start(session, "")
	}
	if err != nil {
		hangUp()
		return err
	}
	a.hangUp, a.log, a.caughtUp = hangUp, log, make(chan struct{}, 64)
	stop := make(chan Stop, 1)
	go func(caughtUp chan struct{}) { stop <- followLog(log, c, caughtUp) }(a.caughtUp)
	go func() {
		c.serve(shell)
		hangUp()
		c.finish(<-stop, "")
	}()
	return nil
}

// followLog returns how the board stops, as far as its log tells.
func followLog(log io.Reader, c *console, caughtUp chan<- struct{}) Stop {
	defer close(caughtUp)
	stop, heard := PowerCut, false
	for lines := bufio.NewScanner(log); lines.Scan(); heard = true {
		if lines.Text() == "" {
			select {
			case caughtUp <- struct{}{}:
			default:
			}
			continue
		}
		if m := shutdownLine.FindStringSubmatch(lines.Text()); m != nil {
			stop = map[string]Stop{"reboot": Rebooted, "shutdown": PoweredOff}[m[1]]
		}
		c.mu.Lock()
		c.addLine(lines.Text())
		c.notify()
		c.mu.Unlock()
	}
	if !heard {
		return Rebooted
	}
	return stop
}

// settle waits for the lines that were logged until now, which a console would have shown already.
func (a *adbLine) settle(ctx context.Context) {
	if _, err := a.log.Write([]byte{0}); err == nil {
		select {
		case <-a.caughtUp:
		case <-ctx.Done():
		}
	}
}

func (a *adbLine) close(c *console) error {
	if a.hangUp != nil {
		a.hangUp()
	}
	<-c.done
	return nil
}
