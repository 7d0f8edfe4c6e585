package boot

import (
	"fmt"
	"os"
	"path"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/timeline"
)

func (s *system) setNumber(name string, n int64) { s.set(name, strconv.FormatInt(n, 10)) }

// publishFacts sets the properties in which init describes the machine and the boot so far.
func (s *system) publishFacts(secondStage time.Duration) {
	policy := takeTime(selinuxVariable, secondStage)
	first := takeTime(firstStageVariable, policy)
	s.timeline.Add(timeline.Span{Kind: timeline.Stage, Name: "first stage", Start: first, End: policy})
	s.timeline.Add(timeline.Span{Kind: timeline.Stage, Name: "policy", Start: policy, End: secondStage})
	s.setNumber("ro.boottime.init", int64(first))
	s.setNumber("ro.boottime.init.first_stage", int64(policy-first))
	s.setNumber("ro.boottime.init.selinux", int64(secondStage-policy))

	var kernel unix.Utsname
	if unix.Uname(&kernel) == nil {
		if v := strings.FieldsFunc(unix.ByteSliceToString(kernel.Release[:]), func(r rune) bool { return r < '0' || r > '9' }); len(v) >= 2 {
			s.set("ro.kernel.version", v[0]+"."+v[1])
		}
	}
	if controllers, _ := os.ReadDir("/sys/class/udc"); len(controllers) > 0 {
		s.set("sys.usb.controller", controllers[0].Name())
	}
	s.publishMounts()
}

// publishMounts keeps dev.mnt.{blk,dev,rootdisk}.DIR, by which rc files find a mount's folders in /sys.
func (s *system) publishMounts() {
	s.mountsMu.Lock()
	defer s.mountsMu.Unlock()
	table, err := os.ReadFile("/proc/self/mounts")
	if err != nil {
		s.check("list the mounts", err)
		return
	}
	now := map[string]string{}
	for line := range strings.Lines(string(table)) {
		f := strings.Fields(line)
		if len(f) < 2 || !strings.HasPrefix(f[0], "/dev/") || strings.HasPrefix(f[1], "/apex/") || strings.ContainsAny(f[1], `\.`) {
			continue
		}
		suffix := strings.ReplaceAll(f[1], "/", ".")
		if suffix == "." {
			suffix = ".root"
		}
		if device, disk, ok := blockNames(f[1]); ok {
			now["dev.mnt.blk"+suffix], now["dev.mnt.dev"+suffix], now["dev.mnt.rootdisk"+suffix] = device, device, disk
		}
	}
	for name := range s.mounts {
		if now[name] == "" {
			s.set(name, "")
		}
	}
	for name, value := range now {
		if s.mounts[name] != value {
			s.set(name, value)
		}
	}
	s.mounts = now
}

// blockNames returns the kernel's names for the device mounted on dir, and for its disk.
func blockNames(dir string) (device, disk string, ok bool) {
	var st unix.Stat_t
	if unix.Stat(dir, &st) != nil {
		return "", "", false
	}
	link, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(uint64(st.Dev)), unix.Minor(uint64(st.Dev))))
	device, disk = path.Base(link), path.Base(path.Dir(link))
	if !strings.HasPrefix(device, disk) {
		disk = device
	}
	return device, disk, err == nil
}
