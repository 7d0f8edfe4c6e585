package mounts

import "github.com/seinit/seinit/internal/linux/mountinfo"

// MountPoints returns the folders that have something mounted on them.
func MountPoints() map[string]bool {
	table, _ := mountinfo.Read() // without it, mount(2) itself refuses a device in use
	points := make(map[string]bool, len(table))
	for _, t := range table {
		points[t.Dir] = true
	}
	return points
}
