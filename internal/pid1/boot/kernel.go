package boot

import (
	"errors"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// finishMounts leaves the mounts as Android's programs expect them.
func (s *system) finishMounts() {
	// It has served to pass the ramdisk's properties, if it was mounted at all.
	_ = unix.Unmount("/second_stage_resources", 0)
	for _, dir := range []string{"/apex", "/linkerconfig"} {
		if entries, err := os.ReadDir(dir); err == nil && len(entries) == 0 {
			err = unix.Mount("tmpfs", dir, "tmpfs", unix.MS_NOEXEC|unix.MS_NOSUID|unix.MS_NODEV, "mode=0755")
			s.check("mount "+dir, errors.Join(err, s.relabel(dir)))
		}
	}
	s.check("share the mounts", unix.Mount("", "/", "", unix.MS_SHARED|unix.MS_REC, ""))
}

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

func (s *system) restrictKernelPointers() { s.raiseSetting("/proc/sys/kernel/kptr_restrict", 4, 2) }

func (s *system) maximiseMmapEntropy() {
	highest := 33
	if strconv.IntSize == 32 {
		highest = 16
	}
	s.raiseSetting("/proc/sys/vm/mmap_rnd_bits", highest, 16)
	s.raiseSetting("/proc/sys/vm/mmap_rnd_compat_bits", 16, 16)
}
