package fstab

// Volume is a run of entries for one mount point. They are alternatives: the
// first that mounts is used.
type Volume []Entry

// Volumes groups the entries that init mounts. An overlay is a volume of its
// own, as it goes on top of the others.
func Volumes(entries []Entry) []Volume {
	var volumes []Volume
	for _, e := range entries {
		n := len(volumes) - 1
		switch {
		case !e.Mountable():
		case n >= 0 && volumes[n][0].MountPoint == e.MountPoint && e.Type != "overlay":
			volumes[n] = append(volumes[n], e)
		default:
			volumes = append(volumes, Volume{e})
		}
	}
	return volumes
}
