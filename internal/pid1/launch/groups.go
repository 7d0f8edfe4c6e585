package launch

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/spawn"
)

// joinGroups prepares the control groups. Only the one by which the service's
// descendants are found is essential.
func (s *start) joinGroups() error {
	group, err := s.Cgroups.NewGroup(s.def.Name)
	if s.proc.group = group; err != nil {
		return err
	}
	if m := s.def.Memcg; m != nil {
		s.tolerate("memcg", group.LimitMemory(s.memoryLimit(m), m.SoftLimit, m.Swappiness))
	}
	files := s.def.WritePID
	isCpuset := func(name string) bool { return strings.HasPrefix(name, "/dev/cpuset/") }
	if set := s.Property("ro.cpuset.default"); set != "" && !slices.ContainsFunc(files, isCpuset) {
		files = append([]string{"/dev/cpuset/" + set + "/tasks"}, files...)
	}
	if len(s.def.TaskProfiles) > 0 {
		effects, err := group.ApplyProfiles(s.def.TaskProfiles, s.def.UID)
		s.tolerate("task_profiles", err)
		files = slices.Concat(files, effects.WritePID)
		s.attr.TimerSlack, s.attr.Scheduler = effects.TimerSlack, effects.Scheduler
		if effects.Nice != nil && s.attr.Priority == 0 {
			s.attr.Priority = *effects.Nice
		}
	}
	s.attr.Cgroup, s.attr.Tasks = group.Unified, group.Tasks // a profile may have moved the group
	for _, name := range files {
		const flags = unix.O_WRONLY | unix.O_TRUNC | unix.O_NOFOLLOW | unix.O_CLOEXEC | unix.O_NONBLOCK
		fd, err := unix.Open(name, flags|unix.O_CREAT, 0o600)
		if s.tolerate("writepid "+name, err); err == nil {
			s.opened, s.attr.WritePID = append(s.opened, fd), append(s.attr.WritePID, spawn.PIDFile{
				FD: fd, Complaint: fmt.Sprintf("<27>init: service %q cannot write its pid to %q\n", s.def.Name, name),
			})
		}
	}
	if len(s.attr.WritePID) > 0 {
		s.attr.Log, err = s.open("/dev/kmsg", unix.O_WRONLY)
		s.tolerate("writepid", err)
	}
	return nil
}

// memoryLimit is the property's value if it has one, else the lower of the
// fixed limit and the share of memory, else -1.
func (s *start) memoryLimit(m *rc.Memcg) int64 {
	if m.LimitProperty != "" {
		if n, err := strconv.ParseUint(s.Property(m.LimitProperty), 0, 63); err == nil {
			return int64(n)
		}
	}
	var info unix.Sysinfo_t
	if m.LimitPercent == -1 || unix.Sysinfo(&info) != nil {
		return m.Limit
	}
	share := int64(info.Totalram) * int64(info.Unit) / 100 * min(m.LimitPercent, 100)
	if m.Limit == -1 {
		return share
	}
	return min(share, m.Limit)
}
