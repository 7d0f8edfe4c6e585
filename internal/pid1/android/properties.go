package android

import (
	"errors"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/boolean"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/dac"
	"github.com/seinit/seinit/internal/linux/kernelversion"
	"github.com/seinit/seinit/pkg/selinux"
)

// PublishProperties sets those in which init describes the machine to Android's rc files.
func (s *System) PublishProperties() {
	if s.Profile.Has(release.KernelVersionProperty) {
		major, minor := kernelversion.Get()
		s.set("ro.kernel.version", strconv.Itoa(major)+"."+strconv.Itoa(minor))
	}
	state := s.Props.Get("ro.boot.verifiedbootstate")
	if boolean.True(s.Props.Get("ro.oem_unlock_supported")) && (state != "" || s.Profile.Has(release.LockWithoutState)) {
		s.setOnce("ro.boot.flash.locked", digit(state != "orange"))
	}
	// Whether a generic system image runs in place of the device's own. Android's first stage leaves the sign.
	if s.Profile.Has(release.GSIRunning) {
		s.setOnce("ro.gsid.image_running", digit(unix.Access("/metadata/gsi/dsu/booted", unix.F_OK) == nil))
	}
	if s.Profile.Has(release.GSIInstalled) {
		s.set("gsid.image_installed", digit(unix.Access("/metadata/gsi/dsu/install_status", unix.F_OK) == nil))
	}
	s.seeksUSB.Store(true)
	if s.SeekUSBController(); !s.Profile.Has(release.LateUSBController) {
		s.seeksUSB.Store(false)
	}
	s.PublishMounts()
}

func digit(on bool) string {
	if on {
		return "1"
	}
	return "0"
}

// SeekUSBController sets sys.usb.controller once there is one. Its driver may be a module that is loaded late.
func (s *System) SeekUSBController() {
	if !s.seeksUSB.Load() {
		return
	}
	s.usbMu.Lock()
	defer s.usbMu.Unlock()
	if controllers, _ := os.ReadDir("/sys/class/udc"); len(controllers) > 0 && s.seeksUSB.Load() {
		s.set("sys.usb.controller", controllers[0].Name())
		s.seeksUSB.Store(false)
	}
}

// ProbePerfHooks tells the rc files whether the policy guards perf events, so that they can relax the kernel's own guard.
// Android's policy lets init open an event and quietly refuses it any change, which only a kernel with the hooks asks about.
func (s *System) ProbePerfHooks(debug bool) {
	if enforcing, _ := selinux.Enforcing(); enforcing || !debug {
		event := unix.PerfEventAttr{Type: unix.PERF_TYPE_SOFTWARE, Config: unix.PERF_COUNT_SW_TASK_CLOCK, Bits: unix.PerfBitDisabled | unix.PerfBitExcludeKernel}
		event.Size = uint32(unsafe.Sizeof(event))
		// Debian's kernel asks for CAP_PERFMON, which older policies do not know, and then takes CAP_SYS_ADMIN.
		var fd int
		err := dac.Without(unix.CAP_PERFMON, func() (err error) {
			fd, err = unix.PerfEventOpen(&event, -1, 0, -1, unix.PERF_FLAG_FD_CLOEXEC)
			return err
		})
		if err != nil {
			s.Log.Infof("no perf events: %v", err)
			return
		}
		err = unix.IoctlSetInt(fd, unix.PERF_EVENT_IOC_RESET, 0)
		if _ = unix.Close(fd); !errors.Is(err, unix.EACCES) {
			return
		}
	}
	s.set("sys.init.perf_lsm_hooks", "1")
}
