//go:build faults

package boot

import (
	"errors"
	"sync"
)

// injectFault fails as debug.fault says. Only the init that the soak tests build has it.
func (s *system) injectFault(name, value string) {
	if name != "debug.fault" {
		return
	}
	switch value {
	case "panic":
		panic("debug.fault asks for a panic")
	case "fatal":
		s.log.Go("a fault", func() { s.fatal(errors.New("debug.fault asks for a fatal error")) })
	case "throw":
		new(sync.Mutex).Unlock()
	}
}
