// Package sntpd sets the clock from a time server. It has no server of its own:
// a property names one, or a DHCP lease does.
package sntpd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/beevik/ntp"

	"github.com/seinit/seinit/internal/linux/clock"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/property"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	// ownServers, if set, takes the place of networkServers, which netcfg sets.
	ownServers     = "persist.net.ntp"
	networkServers = "net.ntp.servers"
	resultProperty = "net.ntp.result"

	interval = time.Hour
	// firstRetry is the shortest pause that RFC 4330 allows. It doubles up to interval.
	firstRetry = 15 * time.Second
	// A smaller error is slewed away, so that time does not run backwards for it.
	leastStep = 128 * time.Millisecond
)

// errTurnedAway is a server's request to be left alone.
var errTurnedAway = errors.New("it turns this client away")

// Run keeps the clock right. It returns only an error.
func Run(log *klog.Logger) error {
	floor, err := clock.Floor(tree.Device())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var props property.Client
	// A new server, or an interface that has come up, is worth asking at once.
	changed, broken := make(chan string, 1), make(chan error, 1)
	changes := props.Watch(context.Background())
	go func() {
		for p, err := range changes {
			if err != nil {
				broken <- err
			} else if p.Name == ownServers || p.Name == networkServers ||
				strings.HasPrefix(p.Name, "net.") && strings.HasSuffix(p.Name, ".metric") && p.Value != "" {
				select {
				case changed <- p.Name:
				default:
				}
			}
		}
	}()
	for retry := firstRetry; ; {
		own, err1 := props.Get(ownServers)
		network, err2 := props.Get(networkServers)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		var again <-chan time.Time
		if list := servers(own, network); len(list) > 0 {
			result, pause := "ok", interval
			if err := synchronise(log, list, floor); err == nil {
				retry = firstRetry
			} else {
				if !errors.Is(err, errTurnedAway) {
					pause, retry = retry, min(2*retry, interval)
				}
				result = "failed"
				log.Warnf("%s; asking again in %v", strings.ReplaceAll(err.Error(), "\n", "; "), pause)
			}
			// Each set runs the property's triggers, even if the value stays.
			if last, _ := props.Get(resultProperty); last != result {
				if err := props.Set(resultProperty, result); err != nil {
					log.Warnf("%v", err)
				}
			}
			again = time.After(pause)
		}
		select {
		case err := <-broken:
			return err
		case <-changed:
			retry = firstRetry
		case <-again:
		}
	}
}

// servers returns whom to ask, in order.
func servers(own, network string) []string {
	split := func(text string) []string { return strings.Fields(strings.ReplaceAll(text, ",", " ")) }
	if list := split(own); slices.Equal(list, []string{"off"}) {
		return nil
	} else if len(list) > 0 {
		return list
	}
	return split(network)
}

// synchronise follows the first server that gives a believable time.
func synchronise(log *klog.Logger, servers []string, floor time.Time) (faults error) {
	for _, server := range servers {
		r, err := query(server, floor)
		if err != nil {
			faults = errors.Join(faults, fmt.Errorf("%s: %w", server, err))
			continue
		}
		if r.ClockOffset.Abs() < leastStep {
			err = clock.Slew(r.ClockOffset)
			log.Debugf("slewing the clock by %v, after %s", r.ClockOffset, server)
		} else if err = errors.Join(clock.Slew(0), clock.Step(r.ClockOffset)); err == nil {
			log.Infof("set the clock to %s, after %s", time.Now().UTC().Format(time.RFC3339), server)
		}
		if err != nil {
			return err
		}
		return clock.Synchronised(r.RootDistance)
	}
	return faults
}

func query(server string, floor time.Time) (*ntp.Response, error) {
	r, err := ntp.Query(server)
	if err != nil {
		return nil, err
	}
	if r.IsKissOfDeath() {
		return nil, fmt.Errorf("%w (%q)", errTurnedAway, r.KissCode)
	}
	if err := r.Validate(); err != nil {
		return nil, err
	}
	if now := time.Now().Add(r.ClockOffset); now.Before(floor) {
		return nil, fmt.Errorf("its time, %s, is before the image was made", now.UTC().Format(time.RFC3339))
	}
	return r, nil
}
