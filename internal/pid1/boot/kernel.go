package boot

import (
	"errors"
	"io/fs"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
)

// raiseSetting writes the highest value that the kernel takes. A kernel may lack the setting.
func (s *system) raiseSetting(name string, highest, lowest int) {
	var err error = unix.EINVAL
	for n := highest; n >= lowest && errors.Is(err, unix.EINVAL); n-- {
		err = s.kernel.WriteSetting(name, strconv.Itoa(n))
	}
	if !errors.Is(err, fs.ErrNotExist) {
		s.check("harden the kernel", err)
	}
}

func (s *system) restrictKernelPointers() {
	if slices.ContainsFunc(s.supervisor.Definitions(), func(def *rc.Service) bool { return def.SharedKallsyms }) {
		s.check("keep the kernel's symbols", s.launcher.KeepKallsyms())
	}
	s.raiseSetting("/proc/sys/kernel/kptr_restrict", 4, 2)
}

func (s *system) maximiseMmapEntropy() {
	highest := 33
	if strconv.IntSize == 32 {
		highest = 16
	}
	s.raiseSetting("/proc/sys/vm/mmap_rnd_bits", highest, 16)
	s.raiseSetting("/proc/sys/vm/mmap_rnd_compat_bits", 16, 16)
}
