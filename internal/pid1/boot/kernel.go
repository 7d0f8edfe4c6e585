package boot

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/dac"
	"github.com/seinit/seinit/pkg/selinux"
)

// finishMounts leaves the mounts as Android's programs expect them.
func (s *system) finishMounts() {
	// It has served to pass the ramdisk's properties, if it was mounted at all.
	_ = unix.Unmount("/second_stage_resources", 0)
	if s.dialect < release.Android10 {
		return // its rc files share the mounts
	}
	staging := []string{"/apex", "/linkerconfig"}
	if s.dialect < release.Android11 {
		staging = staging[:1]
	} else if s.dialect >= release.Android15 {
		staging = append(staging, "/bootstrap-apex")
	}
	for _, dir := range staging {
		if entries, err := os.ReadDir(dir); err == nil && len(entries) == 0 {
			err = unix.Mount("tmpfs", dir, "tmpfs", unix.MS_NOEXEC|unix.MS_NOSUID|unix.MS_NODEV, "mode=0755")
			s.check("mount "+dir, errors.Join(err, s.relabel(dir)))
		}
	}
	s.check("share the mounts", unix.Mount("", "/", "", unix.MS_SHARED|unix.MS_REC, ""))
	for _, dir := range staging {
		_ = unix.Mount("", dir, "", unix.MS_PRIVATE, "") // fails where there is no such mount
	}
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

// probePerfHooks tells the rc files whether the policy guards perf events, so that they can relax the kernel's own guard.
// Android's policy lets init open an event and quietly refuses it any change, which only a kernel with the hooks asks about.
func (s *system) probePerfHooks() {
	if enforcing, _ := selinux.Enforcing(); enforcing || !s.debug {
		event := unix.PerfEventAttr{Type: unix.PERF_TYPE_SOFTWARE, Config: unix.PERF_COUNT_SW_TASK_CLOCK, Bits: unix.PerfBitDisabled | unix.PerfBitExcludeKernel}
		event.Size = uint32(unsafe.Sizeof(event))
		// Debian's kernel asks for CAP_PERFMON, which older policies do not know, and then takes CAP_SYS_ADMIN.
		var fd int
		err := dac.Without(unix.CAP_PERFMON, func() (err error) {
			fd, err = unix.PerfEventOpen(&event, -1, 0, -1, unix.PERF_FLAG_FD_CLOEXEC)
			return err
		})
		if err != nil {
			s.log.Infof("no perf events: %v", err)
			return
		}
		err = unix.IoctlSetInt(fd, unix.PERF_EVENT_IOC_RESET, 0)
		if _ = unix.Close(fd); !errors.Is(err, unix.EACCES) {
			return
		}
	}
	s.set("sys.init.perf_lsm_hooks", "1")
}
