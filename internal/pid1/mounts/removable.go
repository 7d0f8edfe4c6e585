package mounts

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/pid1/plug"
	"github.com/seinit/seinit/pkg/fstab"
)

// removableLabel is that of every file on a removable disk, whatever labels somebody has written there.
const removableLabel = "u:object_r:removable_file:s0"

// follow keeps a removable volume mounted whenever its disk is there.
func (m *Manager) follow(v fstab.Volume) {
	dir := v[0].MountPoint
	if !m.first("follow " + dir) {
		return
	}
	state := "init.mounted." + propertyName(dir)
	var current plug.Node
	plug.Watch(m.log, v[0].Device, func(nodes []plug.Node) {
		if slices.Contains(nodes, current) || m.closed.Load() {
			return
		}
		if current.Path != "" {
			// Those who have files open there get errors, and the last of them frees it.
			if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil && !errors.Is(err, unix.EINVAL) {
				m.log.Errorf("cannot unmount %s: %v", dir, err)
			}
			m.log.Infof("%s has gone from %s", current.Path, dir)
			m.set(state, "0")
		}
		current = plug.Node{}
		reason := ""
		for _, node := range nodes {
			err := m.mountRemovable(v, node.Path)
			if err == nil {
				current, reason = node, ""
				break
			}
			reason = err.Error()
			m.log.Infof("%s: %v", v[0].Pos, err) // as for a whole disk that has partitions
		}
		if m.setTrouble(dir, reason); current.Path != "" {
			m.log.Infof("%s is mounted on %s", current.Path, dir)
			m.set(state, "1")
		}
	})
}

// mountRemovable runs no checker over what a stranger may have written, and lets nothing run from it.
func (m *Manager) mountRemovable(v fstab.Volume, node string) error {
	device, err := filepath.EvalSymlinks(node)
	if err != nil {
		return err
	}
	_ = os.Mkdir(v[0].MountPoint, 0o755) // mount says so if it is missing
	for _, e := range v {
		options := slices.Clip(e.Options)
		if m.cfg.Labelled && !slices.ContainsFunc(options, func(o string) bool { return strings.HasPrefix(o, "context=") }) {
			options = append(options, "context="+removableLabel)
		}
		if e.Type == "vfat" {
			options = append(options, "flush") // write each file out as it is closed
		}
		flags, data := splitOptions(options)
		flags |= unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC
		if err = m.mount(device, e.MountPoint, e.Type, flags, data); errors.Is(err, unix.EROFS) || errors.Is(err, unix.EACCES) {
			err = m.mount(device, e.MountPoint, e.Type, flags|unix.MS_RDONLY, data) // it is write-protected
		}
		if err == nil {
			break
		}
	}
	return err
}
