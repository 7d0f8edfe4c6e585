// Package policyload chooses the policy at boot, compiles it if need be, and
// loads it into the kernel.
package policyload

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/lent"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/tree"
)

// Mode is how a boot uses SELinux. Its values are those of androidboot.selinux.
type Mode string

// The modes. When Disabled, no policy is loaded and nothing has a label.
const (
	Enforcing  Mode = "enforcing"
	Permissive Mode = "permissive"
	Disabled   Mode = "disabled"
)

// BootMode returns the mode of this boot. The boot loader can ask for less than
// Enforcing, but only the read-only image can grant it.
func BootMode(root tree.Root, params bootparams.Params) Mode {
	if asked := Mode(params.Get("selinux")); (asked == Permissive || asked == Disabled) && root.Debuggable() {
		return asked
	}
	return Enforcing
}

// Setup loads the running system's policy in the mode that BootMode gives. After
// an error, which gives cause and remedy, the system is unprotected and must not go on.
func Setup(log *klog.Logger, params bootparams.Params, files *Prefetcher) error {
	files.Begin()
	root := tree.Device()
	mode := BootMode(root, params)
	switch asked := Mode(params.Get("selinux")); asked {
	case "", mode:
	case Permissive, Disabled:
		log.Warnf("androidboot.selinux=%s is ignored: this is a release image", asked)
	default:
		log.Warnf("androidboot.selinux=%s is ignored: the modes are enforcing, permissive and disabled", asked)
	}
	if mode == Disabled {
		log.Warnf("SELinux is disabled by androidboot.selinux=disabled: no policy is loaded and nothing is confined")
		return nil
	}
	enforcing, err := selinux.Enforcing()
	if err != nil {
		return fmt.Errorf("no SELinux in the kernel (%w); build it with CONFIG_SECURITY_SELINUX, and boot with security=selinux and without selinux=0", err)
	}

	choice, err := policyfiles.Choose(root)
	for _, reason := range choice.PassedOver {
		log.Infof("passed over %s", reason)
	}
	if err != nil {
		return err
	}
	start := time.Now()
	name, policy, err := read(log, choice)
	if err != nil {
		return err
	}
	defer unmap(policy)
	files.beforeLoad() // the last moment in which everything is allowed

	// Until the load everything is allowed. Setting these first leaves no moment in which the
	// policy is there but not enforced, and needs no right from it.
	if err := os.WriteFile(selinux.Mount+"/checkreqprot", []byte("0"), 0); err != nil && !errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("cannot make the kernel check the protection that it really applies: %w", err)
	}
	if want := mode == Enforcing; enforcing != want {
		if err := selinux.SetEnforcing(want); err != nil {
			return fmt.Errorf("cannot make SELinux %s: %w; the kernel needs CONFIG_SECURITY_SELINUX_DEVELOP to change modes", mode, err)
		}
	}
	if err := selinux.LoadPolicy(policy); err != nil {
		return fmt.Errorf("cannot load %s: %w; replace it with a whole one, as `seinit build` makes", name, err)
	}
	log.Infof("loaded SELinux policy from %s in %d ms, %s", name, time.Since(start).Milliseconds(), mode)
	return nil
}

// read returns the chosen policy, mapped into memory, and what to call it.
func read(log *klog.Logger, c policyfiles.Choice) (name string, policy []byte, err error) {
	if file, err := lent.Take(c); err != nil {
		log.Warnf("the policy in the device tree is ignored: %v", err)
	} else if file != "" {
		policy, err = os.ReadFile(file) // /sys cannot be mapped, and unmap leaves alone what is not
		return "the device tree", policy, err
	}
	if c.Binary != "" {
		if policy, err = mapFile(c.Binary); err != nil {
			err = fmt.Errorf("cannot read the policy: %w; rebuild the image", err)
		}
		return c.Binary, policy, err
	}
	log.Infof("compiling SELinux policy from %s", strings.Join(c.CIL, " "))
	policy, err = compile(log, c.CIL)
	return "the split CIL files", policy, err
}

// mapFile spares a megabyte-sized policy a copy through the heap.
func mapFile(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil || info.Size() == 0 {
		return nil, err
	}
	data, err := unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_PRIVATE|unix.MAP_POPULATE)
	if err != nil {
		return nil, &os.PathError{Op: "mmap", Path: name, Err: err}
	}
	return data, nil
}

func unmap(data []byte) { _ = unix.Munmap(data) }
