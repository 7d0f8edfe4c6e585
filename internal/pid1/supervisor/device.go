package supervisor

import (
	"slices"

	"github.com/seinit/seinit/internal/pid1/plug"
)

// watchDevice follows the pattern of the option device, unless it is followed already.
func (s *Supervisor) watchDevice(pattern string) {
	if _, watched := s.devices[pattern]; pattern == "" || watched {
		return
	}
	s.devices[pattern] = plug.Node{}
	s.WatchDevice(s.log, pattern, func(nodes []plug.Node) {
		s.mu.Lock()
		defer s.mu.Unlock()
		old, node := s.devices[pattern], plug.Node{}
		if slices.Contains(nodes, old) {
			return
		} else if len(nodes) > 0 {
			node = nodes[0]
		}
		s.devices[pattern] = node
		for _, svc := range s.services {
			if svc.def.Device == pattern && node != old && !s.closing {
				s.deviceChanged(svc, node.Path != "")
			}
		}
	})
}

func (s *Supervisor) deviceChanged(svc *service, present bool) {
	switch {
	case svc.proc != nil && svc.next != stayDown:
		s.log.Infof("service '%s' is stopped, as its device has gone", svc.def.Name)
		s.stop(svc, comeBack)
	case svc.proc == nil && svc.ranForDevice:
		// A oneshot runs again for the next one.
		svc.ranForDevice, svc.awaits = false, svc.def.Device
	}
	if present && svc.awaits == svc.def.Device {
		s.setDeadline(svc, s.sys.Now())
	}
}

// awaitsDevice reports whether it is its device that holds a service back. That is no fault.
func (svc *service) awaitsDevice() bool { return svc.awaits != "" && svc.awaits == svc.def.Device }
