package builtins

import "github.com/seinit/seinit/internal/pid1/mounts"

func (s *System) mounted(err error) error {
	s.Mounted()
	return err
}

func (s *System) mountAll(words []string) error {
	args, err := mounts.ParseMountAll(words)
	if err != nil {
		return err
	}
	event, err := s.Mounts.MountAll(args.Fstab, args.Phase)
	s.Mounted()
	if args.Phase != mounts.Late {
		s.Import(args.Imports)
	}
	if event != "" {
		s.Engine.Trigger(event)
	}
	return err
}
