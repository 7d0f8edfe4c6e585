package mounts

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/kernelversion"
	"github.com/seinit/seinit/pkg/selinux"
)

// MountVendorOverlays lays each folder of /system/vendor_overlay/VERSION and
// /product/vendor_overlay/VERSION over the folder of that name in /vendor.
func (m *Manager) MountVendorOverlays() error {
	version := m.property("ro.vndk.version")
	if version == "" || !m.cfg.Profile.Has(release.VendorOverlays) {
		return nil
	}
	var errs []error
	for _, partition := range []string{"/system", "/product"} {
		top := partition + "/vendor_overlay/" + version
		entries, _ := os.ReadDir(top) // few systems have one
		for _, e := range entries {
			if !e.IsDir() || strings.HasPrefix(e.Name(), ".") {
				continue
			}
			if err := m.overlay(top+"/"+e.Name(), "/vendor/"+e.Name()); err != nil {
				errs = append(errs, fmt.Errorf("%s/%s: %w", top, e.Name(), err))
			}
		}
	}
	return errors.Join(errs...)
}

func (m *Manager) overlay(upper, target string) error {
	wanted, err := selinux.TargetLabel(target)
	if err != nil {
		return err
	}
	if label, _ := selinux.TargetLabel(upper); label != wanted {
		return fmt.Errorf("it is labelled %s, but %s is %s", label, target, wanted)
	}
	options := "lowerdir=" + upper + ":" + target
	// Since Linux 4.4 whoever uses an overlay needs the rights of its mounter too, unless the kernel has Android's patch.
	if exists("/sys/module/overlay/parameters/override_creds") {
		options += ",override_creds=off"
	} else if !m.cfg.Profile.Own() && kernelversion.AtLeast(4, 4) {
		return errors.New("the kernel's overlayfs lacks override_creds, which Android's policy needs")
	}
	return m.mount("overlay", target, "overlay", unix.MS_RDONLY|unix.MS_NOATIME, options)
}
