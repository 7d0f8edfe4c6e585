package ota

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"runtime/debug"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/update"
)

const (
	// holdProperty keeps the device from rebooting into an update for as long as it is 1.
	holdProperty = "ota.hold"

	defaultInterval = 6 * time.Hour
	// firstCheck bounds the wait after a boot, over which a fleet that was switched on together spreads out.
	firstCheck = 10 * time.Minute
)

// A watcher asks a server for updates.
type watcher struct {
	*Device
	url      *url.URL
	interval time.Duration
	// stale is how a server that knows no ranges described its file, when that last was nothing new.
	stale string
}

// watch installs what the server offers, and reboots into it. It returns only then, or for a fault in its settings.
func (d *Device) watch() (err error) {
	w := &watcher{Device: d}
	if w.url, err = update.ParseURL(d.Properties.Get(update.URLProperty)); err != nil {
		return fmt.Errorf("%s: %w", update.URLProperty, err)
	}
	if w.interval, err = update.ParseInterval(cmp.Or(d.Properties.Get(update.IntervalProperty), defaultInterval.String())); err != nil {
		return fmt.Errorf("%s: %w", update.IntervalProperty, err)
	}
	d.Quiet = true
	for pause, failures := rand.N(min(w.interval, firstCheck)), 0; ; {
		time.Sleep(pause)
		err := w.check()
		debug.FreeOSMemory()
		switch {
		case err == nil, errors.Is(err, errWaiting):
			return w.reboot()
		case errors.Is(err, ErrNothingToDo), errors.Is(err, errOnTrial):
			failures = 0
		default:
			failures++
			fmt.Fprintln(d.Out, "ota:", err)
		}
		pause = nextPause(w.interval, failures)
	}
}

// nextPause is the interval, give or take a quarter. After a failure it starts at a minute
// or less, and doubles up to the interval, or up to an hour if that is longer.
func nextPause(interval time.Duration, failures int) time.Duration {
	if failures > 0 {
		interval = min(min(interval, time.Minute)<<min(failures-1, 20), max(interval, min(16*interval, time.Hour)))
	}
	return interval*3/4 + rand.N(interval/2)
}

func (w *watcher) reboot() error {
	for w.Properties.Get(holdProperty) == "1" {
		time.Sleep(time.Second)
	}
	return w.Properties.Set("sys.powerctl", "reboot,update")
}

// check installs the server's update, by way of the one for this version if there is one.
func (w *watcher) check() error {
	own, err := w.ownVBMeta()
	if err == nil {
		err = w.isNew(own)
	}
	if errors.Is(err, errOnTrial) || errors.Is(err, errWaiting) {
		return err
	} else if err != nil {
		return w.report(err)
	}
	small := *w.url
	small.Path, small.RawPath = fmt.Sprintf("%s-from-%d.ota", strings.TrimSuffix(small.Path, ".ota"), own.RollbackIndex), ""
	err = w.install(small.String(), false)
	if _, broken := errors.AsType[brokenDownload](err); err != nil && !broken { // a broken one is taken up at the next check
		if answer, _ := errors.AsType[serverRefusal](err); answer == "" {
			fmt.Fprintf(w.Out, "ota: %s: %v; taking the full update\n", small.Path, err)
		}
		err = w.install(w.url.String(), false)
	}
	return w.report(err)
}

// isNew says, from the first bytes of the server's update, why there is no need to fetch it.
func (w *watcher) isNew(own *avb.VBMeta) error {
	state, err := w.openState()
	if err != nil {
		return err
	}
	defer state.Close()
	switch {
	case installing(state):
		return errBusy
	case w.trying():
		return errOnTrial
	case w.state.Offered() != "":
		return errWaiting
	}
	w.publish("state", "checking")
	if w.stale != "" {
		if _, stamp, err := w.fetchStart(http.MethodHead); err == nil && stamp == w.stale {
			return fmt.Errorf("%w: the server's file has not changed", ErrNothingToDo)
		}
	}
	start, stamp, err := w.fetchStart(http.MethodGet)
	if err != nil {
		return err
	}
	next, err := update.Peek(start)
	if err != nil {
		return fmt.Errorf("%s: %w", w.url.Redacted(), err)
	}
	if err = w.known(next, own); err == nil && next.RollbackIndex < own.RollbackIndex {
		err = fmt.Errorf("%w: the server has only version %d", ErrNothingToDo, next.RollbackIndex)
	}
	if w.stale = ""; err != nil {
		w.stale = stamp
	}
	return err
}

// fetchStart also returns a stamp of the file, if the server would send all of it.
func (w *watcher) fetchStart(method string) (start []byte, stamp string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), silence)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, w.url.String(), nil)
	if err != nil {
		return nil, "", err
	}
	request.Header.Set("Range", fmt.Sprintf("bytes=0-%d", update.PeekSize-1))
	response, err := client.Do(request)
	if err != nil {
		return nil, "", explain(err)
	}
	defer response.Body.Close()
	switch changed := response.Header.Get("ETag") + response.Header.Get("Last-Modified"); {
	case response.StatusCode == http.StatusOK && changed != "":
		stamp = fmt.Sprint(changed, response.ContentLength)
	case response.StatusCode != http.StatusOK && response.StatusCode != http.StatusPartialContent:
		return nil, "", serverRefusal(response.Status)
	}
	start, err = io.ReadAll(io.LimitReader(response.Body, update.PeekSize))
	return start, stamp, err
}
