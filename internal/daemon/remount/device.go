package remount

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/format/syncwire"
	"github.com/seinit/seinit/internal/linux/resume"
	"github.com/seinit/seinit/pkg/property"
	"github.com/seinit/seinit/pkg/selinux"
)

const capabilityAttribute = "security.capability"

// Device is the System that this program runs on.
type Device struct{ props property.Client }

// Writable implements System.
func (*Device) Writable() error { return Writable() }

// Flush implements System.
func (*Device) Flush() { unix.Sync() }

// Boot implements System.
func (*Device) Boot() (string, error) {
	id, err := os.ReadFile(resume.BootIDFile)
	return strings.TrimSpace(string(id)), err
}

// Policy implements System.
func (*Device) Policy() ([]byte, error) { return os.ReadFile(selinux.Mount + "/policy") }

// Services implements System.
func (*Device) Services() ([]servicelist.Service, error) { return servicelist.Fetch() }

// Create implements System.
func (*Device) Create(label string, build func() error) error {
	return selinux.WithFileCreate(label, build)
}

// Describe implements System.
func (*Device) Describe(name string, f *syncwire.File) {
	f.Label, _ = selinux.FileLabel(name)
	if f.Mode&unix.S_IFMT != unix.S_IFREG {
		return
	}
	var buf [256]byte
	if n, err := unix.Lgetxattr(name, capabilityAttribute, buf[:]); err == nil {
		f.Capabilities = string(buf[:n])
	}
}

// Adjust implements System.
func (*Device) Adjust(name string, f *syncwire.File) error {
	if label, _ := selinux.FileLabel(name); label != f.Label {
		if err := selinux.SetFileLabel(name, f.Label); err != nil {
			return err
		}
	}
	if err := unix.Lchown(name, int(f.UID), int(f.GID)); err != nil || f.Capabilities == "" {
		return err
	}
	return unix.Lsetxattr(name, capabilityAttribute, []byte(f.Capabilities), 0)
}

// Relabel implements System.
func (d *Device) Relabel(dir string) error { return d.props.Set("selinux.restorecon_recursive", dir) }

// LoadPolicy implements System.
func (d *Device) LoadPolicy(files map[string][]byte) error {
	const dir = "/data/security/once"
	defer os.RemoveAll(dir)
	if err := errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)); err != nil {
		return err
	}
	for name, data := range files {
		if err := os.WriteFile(path.Join(dir, path.Base(name)), data, 0o600); err != nil {
			return err
		}
	}
	if err := d.props.Set("selinux.reload_policy", "once"); err != nil {
		why, _ := d.props.Get("selinux.policy.error")
		return fmt.Errorf("init refused the policy: %s", cmp.Or(why, err.Error()))
	}
	return nil
}

// Restart spares the service the pause that init leaves between two starts.
func (d *Device) Restart(name string) error {
	find := func() (servicelist.Service, error) {
		list, err := servicelist.Fetch()
		if i := slices.IndexFunc(list, func(s servicelist.Service) bool { return s.Name == name }); i >= 0 {
			return list[i], nil
		}
		return servicelist.Service{}, cmp.Or(err, fmt.Errorf("init knows no service %q", name))
	}
	now, err := find()
	if err != nil {
		return err
	}
	if old := now.PID; old != 0 {
		if err := d.props.Set("ctl.restart", name); err != nil {
			return err
		}
		// The wait is as long as the service's own time to stop.
		for pause := 2 * time.Millisecond; now.PID == old; pause = min(2*pause, 50*time.Millisecond) {
			time.Sleep(pause)
			if now, err = find(); err != nil {
				return err
			}
		}
	}
	if now.PID != 0 {
		return nil
	}
	err = d.props.Set("ctl.start", name)
	if now, _ = find(); now.FailedToStart() {
		return nil // the list of services says why
	}
	return err
}
