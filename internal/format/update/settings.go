package update

import (
	"fmt"
	"net/url"
	"time"
)

// The properties that have a device ask a server for updates.
const (
	URLProperty      = "ro.ota.url"
	IntervalProperty = "ro.ota.interval"
)

// ParseURL reads the value of URLProperty.
func ParseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return nil, fmt.Errorf("%q is not the http:// or https:// address of an update", text)
	}
	return u, nil
}

// ParseInterval reads that of IntervalProperty.
func ParseInterval(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	if err != nil || d < time.Second || d > 365*24*time.Hour {
		return 0, fmt.Errorf("%q is not a time from 1s to a year, such as 30m or 6h", text)
	}
	return d, nil
}
