//go:build !faults

package boot

func (s *system) injectFault(_, _ string) {}
