package launch

import (
	"io/fs"

	"golang.org/x/sys/unix"
)

const kallsyms = "/proc/kallsyms"

// KeepKallsyms opens the file for the services that have shared_kallsyms. The
// kernel decides at the opening whether it shows addresses or zeros, so this
// must come before init hides them.
func (l *Launcher) KeepKallsyms() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.kallsyms != 0 {
		return nil
	}
	fd, err := unix.Open(kallsyms, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: kallsyms, Err: err}
	}
	l.kallsyms = fd
	return nil
}

func (s *start) shareKallsyms() error {
	if err := s.KeepKallsyms(); err != nil {
		return err
	}
	// All share one position, so a service that is restarted would find the end.
	_, err := unix.Seek(s.kallsyms, 0, unix.SEEK_SET)
	s.publish("ANDROID_FILE_"+kallsyms, s.kallsyms)
	return err
}
