package boot

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/firststage"
)

func (s *system) setNumber(name string, n int64) { s.set(name, strconv.FormatInt(n, 10)) }

// publishFacts sets the properties in which init describes the machine and the boot so far.
func (s *system) publishFacts(secondStage time.Duration) {
	policy := takeTime(selinuxVariable, secondStage)
	first := takeTime(firstStageVariable, policy)
	s.timeline.Add(timeline.Span{Kind: timeline.Stage, Name: "first stage", Start: first, End: policy})
	s.timeline.Add(timeline.Span{Kind: timeline.Stage, Name: "policy", Start: policy, End: secondStage})
	if s.release >= release.Android11 {
		s.setNumber("ro.boottime.init", int64(first))
		s.setNumber("ro.boottime.init.first_stage", int64(policy-first))
		s.setNumber("ro.boottime.init.selinux", int64(secondStage-policy))
	} else {
		s.setNumber("ro.boottime.init", first.Milliseconds())
		s.setNumber("ro.boottime.init.selinux", (secondStage - policy).Milliseconds())
	}
	// The first stage leaves these, be it Android's or ours.
	for variable, name := range map[string]string{
		"INIT_MODULE_DURATION_MS": "ro.boottime.init.modules", "INIT_AVB_VERSION": "ro.boot.avb_version", firststage.VerityModeVariable: "ro.boot.veritymode",
	} {
		if value := os.Getenv(variable); value != "" {
			s.setOnce(name, value)
		}
		_ = os.Unsetenv(variable)
	}

	if major, minor := kernelVersion(); s.dialect >= release.Android13 {
		s.set("ro.kernel.version", strconv.Itoa(major)+"."+strconv.Itoa(minor))
	}
	s.publishLock()
	s.publishGSI()
	s.seeksUSB.Store(true)
	s.seekUSBController()
	if s.release < release.Android11 {
		s.seeksUSB.Store(false)
	}
	s.publishMounts()
}

func kernelVersion() (major, minor int) {
	var kernel unix.Utsname
	_ = unix.Uname(&kernel) // it cannot fail
	if v := strings.FieldsFunc(unix.ByteSliceToString(kernel.Release[:]), func(r rune) bool { return r < '0' || r > '9' }); len(v) >= 2 {
		major, _ = strconv.Atoi(v[0])
		minor, _ = strconv.Atoi(v[1])
	}
	return major, minor
}

// setOnce sets an ro.* property, unless the boot loader or a file has done so.
func (s *system) setOnce(name, value string) {
	if s.props.Get(name) == "" {
		s.set(name, value)
	}
}

func digit(on bool) string {
	if on {
		return "1"
	}
	return "0"
}

// publishLock says whether the boot loader is locked, if it is one that can be unlocked.
func (s *system) publishLock() {
	state := s.props.Get("ro.boot.verifiedbootstate")
	if slices.Contains([]string{"1", "y", "yes", "on", "true"}, s.props.Get("ro.oem_unlock_supported")) && (state != "" || s.release >= release.Android12) {
		s.setOnce("ro.boot.flash.locked", digit(state != "orange"))
	}
}

// publishGSI says whether a generic system image runs in place of the device's own. Android's first stage leaves the sign.
func (s *system) publishGSI() {
	if s.release >= release.Android10 {
		s.setOnce("ro.gsid.image_running", digit(unix.Access("/metadata/gsi/dsu/booted", unix.F_OK) == nil))
	}
	if s.release >= release.Android11 {
		s.set("gsid.image_installed", digit(unix.Access("/metadata/gsi/dsu/install_status", unix.F_OK) == nil))
	}
}

// seekUSBController sets sys.usb.controller once there is one. Its driver may be a module that is loaded late.
func (s *system) seekUSBController() {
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
