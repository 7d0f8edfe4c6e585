package power

import (
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/dirent"
)

// KillAll ends every other process, but for the process groups that those in spared lead.
func KillAll(spared ...int) {
	if spared == nil || !killOthers(spared) {
		_ = unix.Kill(-1, unix.SIGKILL) // fails if there is nobody
	}
}

// killOthers goes through /proc until it finds no new process, since one may
// fork before its turn. It reports whether it got that far.
func killOthers(spared []int) bool {
	const maxRounds = 100
	seen := map[int]bool{}
	for range maxRounds {
		before := len(seen)
		err := dirent.List("/proc", func(_ int, name string, _ uint8) {
			pid, err := strconv.Atoi(name)
			if err != nil || pid <= 1 {
				return
			}
			seen[pid] = true
			if group, _ := unix.Getpgid(pid); !slices.Contains(spared, pid) && !slices.Contains(spared, group) {
				_ = unix.Kill(pid, unix.SIGKILL)
			}
		})
		if err != nil || len(seen) == before {
			return err == nil
		}
	}
	return false
}
