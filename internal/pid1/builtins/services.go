package builtins

import (
	"errors"
	"fmt"

	"github.com/seinit/seinit/internal/format/boolean"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/source"
)

func onService(verb supervisor.Verb) func(*System, []string) error {
	return func(s *System, args []string) error { return s.Supervisor.Do(verb, args[0]) }
}

func onInterface(verb supervisor.Verb) func(*System, []string) error {
	return func(s *System, args []string) error { return s.Supervisor.DoInterface(verb, args[0]) }
}

func onClass(verb supervisor.Verb) func(*System, []string) error {
	return func(s *System, args []string) error { s.Supervisor.DoClass(verb, args[0]); return nil }
}

func (s *System) restart(args []string) error {
	name, only, err := rc.Flagged(rc.OnlyIfRunning, args)
	switch {
	case err != nil:
		return err
	case only:
		return s.Supervisor.Do(supervisor.RestartIfRunning, name)
	}
	return s.Supervisor.Do(supervisor.Restart, name)
}

func (s *System) classStart(args []string) error {
	s.startClass(supervisor.StartIfEnabled, args[0])
	return nil
}

func (s *System) classRestart(args []string) error {
	class, only, err := rc.Flagged(rc.OnlyEnabled, args)
	switch {
	case err != nil:
	case only:
		s.startClass(supervisor.RestartIfEnabled, class)
	default:
		s.startClass(supervisor.Restart, class)
	}
	return err
}

func (s *System) startClass(verb supervisor.Verb, class string) {
	name := "persist.init.dont_start_class." + class
	if boolean.True(s.Properties.Get(name)) && s.Profile.Has(release.ClassHold) {
		s.Log.Warnf("class %s is not started: %s is set", class, name)
		return
	}
	if s.Supervisor.HasIdle(class) {
		s.Supervisor.AwaitReports()
	}
	s.Supervisor.DoClass(verb, class)
}

func (s *System) startExec(args []string) (*rc.Service, <-chan supervisor.Exit, error) {
	def, err := rc.ParseExec(s.IDs, args)
	if err != nil {
		return nil, nil, err
	}
	// The command's words have been expanded. Android does it again, as for any service.
	for i, word := range def.Args[1:] {
		// Where that fails it runs nothing. Our own images take such a word for one of the shell's.
		if again, err := rc.Expand(word, s.Properties.Get); err == nil {
			def.Args[1+i] = again
		} else if s.Profile.Has(release.ExecExpandsStrictly) {
			return nil, nil, fmt.Errorf("%w (exec expands its arguments twice, so a dollar sign is written $$$$)", err)
		}
	}
	done, err := s.Supervisor.Exec(def, supervisor.Extra{})
	return def, done, err
}

// startProgram begins an exec or an exec_start.
func (s *System) startProgram(keyword string, args []string) (wait func() error, err error) {
	if keyword == "exec" {
		def, done, err := s.startExec(args)
		return func() error { return s.awaitExit(def.Name, done) }, err
	}
	done, err := s.Supervisor.ExecStart(args[0])
	return func() error { return s.awaitExit(args[0], done) }, err
}

func toItsEnd(keyword string) func(*System, []string) error {
	return func(s *System, args []string) error {
		wait, err := s.startProgram(keyword, args)
		if err != nil {
			return err
		}
		return wait()
	}
}

func (s *System) execBackground(args []string) error {
	_, _, err := s.startExec(args)
	return err
}

func (s *System) awaitExit(name string, done <-chan supervisor.Exit) error {
	defer s.Waiting("service '" + name + "' to exit")()
	select {
	case <-s.Limits.Exit.Expiry():
		return fmt.Errorf("a device would wait here until service '%s' exits; it is left running", name)
	case exit := <-done:
		if !exit.OK() {
			return fmt.Errorf("service '%s' %s", name, exit)
		}
		return nil
	}
}

// loadExports reads lines of "export NAME VALUE". Properties are not expanded.
func (s *System) loadExports(args []string) error {
	data, err := readTrusted(args[0])
	if err == nil {
		data, err = source.Decode(args[0], []byte(data))
	}
	if err != nil {
		return err
	}
	for pos, line := range source.Lines(args[0], data) {
		words := source.AppendFields(nil, line)
		bad := errors.New("want 'export NAME VALUE'")
		if len(words) == 3 && words[0] == "export" {
			bad = s.Launcher.Export(words[1], words[2])
		}
		if bad != nil {
			if err = errors.Join(err, fmt.Errorf("%s: %w", pos, bad)); s.Profile.Has(release.ExportsStopAtFault) {
				break
			}
		}
	}
	return err
}

func (l *Local) setprop(args []string) error {
	if err := rc.CheckSetprop(args[0], args[1]); err != nil {
		return err
	}
	return l.SetProperty(args[0], args[1])
}

func (s *System) loadAllProps([]string) error {
	s.Properties.LoadSystem()
	return s.Properties.LoadPersistent()
}

// loadSystemProps has done nothing since Android 10, whose first stage mounts the partitions.
func (s *System) loadSystemProps([]string) error {
	if !s.Profile.Has(release.LoadSystemPropsIdle) {
		s.Properties.LoadSystem()
	}
	return nil
}
