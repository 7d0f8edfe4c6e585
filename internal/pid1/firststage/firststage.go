// Package firststage takes the system from what the kernel started to a root
// that holds the policy: kernel file systems, modules, partitions, switch root.
//
// It runs before any policy is loaded, and before init has a reaper.
package firststage

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/child"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/modules"
	"github.com/seinit/seinit/internal/pid1/mounts"
	"github.com/seinit/seinit/internal/ueventd/devices"
	"github.com/seinit/seinit/pkg/fstab"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	// deviceWait is how long the kernel gets to find the disk, as on Android.
	deviceWait = 10 * time.Second

	ramdiskProps = "/system/etc/ramdisk/build.prop"
	handoverDir  = "/second_stage_resources"
)

type stage struct {
	log     *klog.Logger
	params  bootparams.Params
	mounts  *mounts.Manager
	ramdisk bool // the root is still the kernel's own
	drivers *modules.Batch
	cleanup sync.WaitGroup // of the ramdisk, which has to end before there is a policy
	// loadHashDriver returns when the processor's SHA-2 driver is loaded, if it can be.
	loadHashDriver func()
}

// Run loads the modules and mounts the first-stage partitions. From a ramdisk
// it switches to the system partition; on a root that is already mounted it
// does only what is left to do. MountKernel must have been called.
func Run(log *klog.Logger, params bootparams.Params) error {
	rootType := fsType("/")
	s := &stage{log: log, params: params, ramdisk: rootType == unix.RAMFS_MAGIC || rootType == unix.TMPFS_MAGIC}
	recovery := exists("/system/bin/recovery") && params.Get("force_normal_boot") != "1"
	// Without this driver, or the instructions that it needs, the kernel hashes more slowly.
	s.loadHashDriver = sync.OnceFunc(func() { _ = modules.Open(log, params, "/lib/modules").Load("sha2-ce") })
	if exists(avb.KeyFile) {
		log.Go("loading the hash driver", s.loadHashDriver)
	}
	s.drivers = startModules(log, params, recovery)
	err := s.bringUp(recovery)
	if s.drivers.Wait(); s.drivers.Err != nil {
		log.Errorf("%v", s.drivers.Err) // fatal only if the disk stays away
	}
	if err != nil {
		return errors.Join(err, s.drivers.Err)
	}
	return nil
}

func (s *stage) bringUp(recovery bool) error {
	log, params := s.log, s.params
	if err := s.guardTrial(); err != nil {
		log.Errorf("nothing will end this trial if it hangs before the second stage: %v", err)
	}
	if err := s.aliasState(); err != nil {
		log.Errorf("no update can be installed or confirmed: %v", err)
	}
	if recovery {
		log.Infof("this is a recovery ramdisk: mounting no partitions")
		return mountStaging()
	}
	run := func(argv []string) (int, string, error) { return child.Run(log, argv) }
	s.mounts = mounts.New(mounts.Config{Log: log, Params: params, Profile: release.Detect(tree.Device()), Debug: tree.Device().Debuggable(), Run: run})
	entries, err := s.mounts.ReadFstab("")
	switch {
	case errors.Is(err, mounts.ErrNoFstab) && s.ramdisk && !exists("/sepolicy") && !exists("/system/etc/selinux"):
		return fmt.Errorf("cannot find the system partition: %w", err)
	case err != nil && !errors.Is(err, mounts.ErrNoFstab):
		log.Error(err) // the sound lines may be enough for a shell
	}
	return s.mountAll(entries)
}

func (s *stage) mountAll(entries []fstab.Entry) error {
	system, others := s.pending(entries)
	needed := others
	if system != nil {
		needed = append([]fstab.Volume{system}, others...)
	}
	if err := s.mapLogical(needed); err != nil {
		return err
	}
	if err := s.findDevices(needed, entries); err != nil {
		return err
	}
	verifier, err := s.newVerifier(entries, system)
	if err != nil {
		return fmt.Errorf("verified boot: %w", err)
	}
	if err := verifier.protect(system); err != nil {
		return err
	}
	for _, v := range others {
		if !slices.ContainsFunc(v, func(e fstab.Entry) bool { return e.AVBKeys != "" }) { // those may be on the system partition
			_ = verifier.protect(v) // the answer is kept for its turn
		}
	}
	s.drivers.Wait() // for the file systems, and since the ramdisk is about to go
	defer s.cleanup.Wait()
	if system != nil {
		if err := s.mountSystem(system); err != nil {
			return err
		}
	}
	if err := mountStaging(); err != nil {
		return err
	}
	for _, v := range others {
		e := v[0]
		err := verifier.protect(v)
		if err == nil {
			err = s.mounts.MountVolume(v, e.MountPoint)
		}
		switch {
		case err == nil:
		case e.NoFail || e.Formattable:
			s.log.Warnf("%v", err)
		default:
			return err
		}
	}
	if err := s.mountFactory(entries); err != nil {
		s.log.Errorf("the unit's own files are not mounted: %v", err)
	}
	// Only now is the key at hand, so what mount_all will mount gets its verified view too.
	for _, v := range fstab.Volumes(entries) {
		if !v[0].FirstStage && v[0].Mountable() {
			if err := verifier.protect(v); err != nil && !v[0].NoFail {
				return err
			}
		}
	}
	return refuseSnapshots()
}

// pending returns the first-stage volumes that are not in place yet.
func (s *stage) pending(entries []fstab.Entry) (system fstab.Volume, others []fstab.Volume) {
	var mounted map[string]bool
	for _, v := range fstab.Volumes(entries) {
		e := v[0]
		if !e.FirstStage {
			continue
		}
		if mounted == nil {
			mounted = mounts.MountPoints()
		}
		switch {
		case e.Type == "overlay":
			others = append(others, v)
		case e.MountPoint == "/" || e.MountPoint == "/system":
			if system == nil && (s.ramdisk && !mounted["/system"] || !exists("/system/bin")) {
				system = v
			}
		case mounted[e.MountPoint]:
		case e.Logical && !s.ramdisk && exists(e.MountPoint+"/etc"):
			s.log.Warnf("%s: the kernel has mounted a root that holds %s itself, so its dynamic partition is not used", e.Pos, e.MountPoint)
		default:
			others = append(others, v)
		}
	}
	return system, others
}

// findDevices makes the nodes of the volumes' devices, and grows the partitions
// that ask for it, which must happen before a policy is loaded.
func (s *stage) findDevices(volumes []fstab.Volume, entries []fstab.Entry) error {
	var wanted, growing []string
	for _, e := range slices.Concat(volumes...) {
		if strings.HasPrefix(e.Device, "/dev/") {
			wanted = append(wanted, e.Device)
		}
	}
	for _, e := range entries {
		if e.Grow && e.Mountable() {
			growing = append(growing, e.Device)
		}
	}
	// ueventd learns the boot disk from the links that the search leaves.
	if wanted == nil && growing == nil && s.knowsBootDisk() {
		return nil
	}
	if exists(avb.KeyFile) {
		wanted = append(wanted, byName+avb.Partition+s.mounts.SlotSuffix()) // which spares it a search of its own
	}
	// Only what the boot cannot do without is worth waiting for.
	missing, err := s.waitForBlock(slices.Concat(wanted, growing), 0)
	if awaited := awaited(volumes, missing); awaited != nil {
		_, err = devices.WaitForBlock(s.log, s.params, awaited, deviceWait)
		missing, _ = devices.WaitForBlock(s.log, s.params, missing, 0) // what came along with them
	}
	for _, v := range volumes {
		if e := v[0]; absent(v, missing) && !e.NoFail && !e.Formattable {
			return fmt.Errorf("%s: %s, for %s, did not appear in %v: %w", e.Pos, e.Device, e.MountPoint, deviceWait, err)
		}
		for i := range v {
			v[i].Wait = false // no ueventd will make it later
		}
	}
	for _, device := range growing {
		if slices.Contains(missing, device) {
			continue // mount_all will say so
		}
		if err := s.mounts.GrowPartition(device); err != nil {
			s.log.Errorf("cannot grow the partition %s: %v", device, err)
		}
	}
	return nil
}

// absent reports whether none of a volume's alternatives has its device.
func absent(v fstab.Volume, missing []string) bool {
	return !slices.ContainsFunc(v, func(e fstab.Entry) bool { return !slices.Contains(missing, e.Device) })
}

func awaited(volumes []fstab.Volume, missing []string) (paths []string) {
	for _, v := range volumes {
		if absent(v, missing) && (v[0].Wait || !v[0].NoFail) {
			paths = append(paths, v[0].Device)
		}
	}
	return paths
}

// mountSystem mounts the system partition and, if it is a whole root, moves there.
func (s *stage) mountSystem(v fstab.Volume) error {
	props, _ := os.ReadFile(ramdiskProps) // about to be covered
	if err := s.mounts.MountVolume(v, "/system"); err != nil {
		return err
	}
	if !s.ramdisk || !exists("/system/system/bin") {
		return nil // before Android 9 the ramdisk stays the root
	}
	if err := s.switchRoot("/system"); err != nil {
		return fmt.Errorf("cannot switch to the system partition: %w", err)
	}
	if props == nil || !exists(handoverDir) {
		return nil
	}
	return errors.Join(
		unix.Mount("tmpfs", handoverDir, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=0755"),
		os.MkdirAll(handoverDir+"/system/etc/ramdisk", 0o755),
		os.WriteFile(handoverDir+ramdiskProps, props, 0o644),
	)
}

// mountStaging mounts /mnt, under which fstabs put their writable partitions.
func mountStaging() error {
	if dev := device("/mnt"); dev == 0 || dev != device("/") {
		return nil
	}
	if err := unix.Mount("tmpfs", "/mnt", "tmpfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=0755,uid=0,gid=1000"); err != nil {
		return fmt.Errorf("mount tmpfs on /mnt: %w", err)
	}
	if exists("/init.rc") && release.Detect(tree.Device()).Has(release.NoMntProduct) {
		return os.Mkdir("/mnt/vendor", 0o755)
	}
	return errors.Join(os.Mkdir("/mnt/vendor", 0o755), os.Mkdir("/mnt/product", 0o755))
}
