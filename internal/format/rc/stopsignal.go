package rc

import (
	"fmt"
	"strings"
	"syscall"
	"time"
)

// defaultStopTimeout is what a service has to end, if stop_signal names no time.
const defaultStopTimeout = 10 * time.Second

// stopSignals are those that programs take as a request to end.
var stopSignals = [...]struct {
	name   string
	signal syscall.Signal
}{
	{"HUP", syscall.SIGHUP}, {"INT", syscall.SIGINT}, {"QUIT", syscall.SIGQUIT}, {"ABRT", syscall.SIGABRT},
	{"USR1", syscall.SIGUSR1}, {"USR2", syscall.SIGUSR2}, {"TERM", syscall.SIGTERM}, {"WINCH", syscall.SIGWINCH}, {"PWR", syscall.SIGPWR},
}

func parseStopSignal(_ *parser, s *Service, args []string) error {
	const maxSeconds = 3600
	timeout := defaultStopTimeout
	if len(args) > 1 {
		seconds, err := Int(args[1], 1, maxSeconds)
		if err != nil {
			return err
		}
		timeout = time.Duration(seconds) * time.Second
	}
	var names []string
	for _, known := range stopSignals {
		if strings.TrimPrefix(strings.ToUpper(args[0]), "SIG") == known.name || args[0] == fmt.Sprint(int(known.signal)) {
			s.StopSignal, s.StopTimeout = known.signal, timeout
			return nil
		}
		names = append(names, known.name)
	}
	return fmt.Errorf("a stop signal is one of %s, not %q", strings.Join(names, " "), args[0])
}
