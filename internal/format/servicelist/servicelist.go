// Package servicelist is the list of services that init sends on its status socket.
package servicelist

import (
	"fmt"
	"strings"
)

// Socket is the socket's name in /dev/socket. Init answers a connection with the list, and closes it.
const Socket = "init_status"

const (
	line = "%q %q %d %q %d %q %q %q\n"
	end  = "end\n"
)

// Service is one entry of the list.
type Service struct {
	Name, State string
	PID         int // 0 unless it has a process
	Domain      string
	Restarts    int
	Last        string // why it last exited or failed to start
	Ready       string // "yes" or "no" if it has the option reports_ready
	Text        string // its own word on how it is doing, or what it waits for
}

// NotStarted begins the Last of a service whose process could not be started.
const NotStarted = "could not start: "

// FailedToStart reports whether the last attempt to start the service failed.
func (s Service) FailedToStart() bool { return s.PID == 0 && strings.HasPrefix(s.Last, NotStarted) }

// Marshal encodes a list.
func Marshal(list []Service) (data []byte) {
	for _, s := range list {
		data = fmt.Appendf(data, line, s.Name, s.State, s.PID, s.Domain, s.Restarts, s.Last, s.Ready, s.Text)
	}
	return append(data, end...)
}

// Unmarshal decodes a list, and refuses one that is cut short.
func Unmarshal(data []byte) (list []Service, err error) {
	for text := range strings.Lines(string(data)) {
		if text == end {
			return list, nil
		}
		var s Service
		if _, err := fmt.Sscanf(text, line, &s.Name, &s.State, &s.PID, &s.Domain, &s.Restarts, &s.Last, &s.Ready, &s.Text); err != nil {
			break
		}
		list = append(list, s)
	}
	return nil, fmt.Errorf("init's list breaks off after %d services", len(list))
}
