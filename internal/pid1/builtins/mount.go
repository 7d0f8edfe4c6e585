package builtins

import "github.com/seinit/seinit/internal/format/rc"

func (s *System) mounted(err error) error {
	s.Mounted()
	return err
}

func (s *System) mountAll(words []string) error {
	args, err := rc.ParseMountAll(words)
	if err != nil {
		return err
	}
	event, err := s.Mounts.MountAll(args.Fstab, args.Phase)
	s.Mounted()
	if args.Phase != rc.MountLate {
		s.Import(args.Imports)
	}
	if event != "" {
		s.Engine.Trigger(event)
	}
	return err
}
