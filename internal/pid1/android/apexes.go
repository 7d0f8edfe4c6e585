package android

import (
	"errors"
	"fmt"
	"time"

	"github.com/seinit/seinit/internal/format/apexfile"
	"github.com/seinit/seinit/internal/format/boolean"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/pid1/android/apex"
	"github.com/seinit/seinit/internal/pid1/launch"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// SetUp comes after the last of the mounts that both namespaces have, and before any service starts.
func (s *System) SetUp() (err error) {
	s.lmkd.Socket = launch.SocketDir + "lmkd"
	s.Supervisor.UsesUpdates = func(name string) bool { return s.namespaces.Updatable(name) }
	if !s.Root.Exists(apex.Dir) {
		return nil
	}
	if boolean.True(s.Props.Get("ro.apex.updatable")) || s.Profile.Has(release.APEXesAlwaysUpdatable) && s.Root.Exists(apex.Daemon) {
		s.namespaces, err = apex.Split(s.Log, s.Profile)
	} else {
		s.Log.Check("mount every APEX", apex.MountFlattened(s.Profile, s.Relabel))
	}
	return err
}

// HoldUpdatable keeps the services that an APEX may redefine from starting, if the rc files will get to reading those.
func (s *System) HoldUpdatable() {
	if s.Files.Uses("perform_apex_config", "parse_apex_configs") {
		s.Supervisor.HoldUpdatable()
	}
}

// EnterDefault implements builtins.APEXes.
func (s *System) EnterDefault() error { return s.namespaces.EnterDefault() }

// Configure implements builtins.APEXes.
func (s *System) Configure(bootstrap bool) (err error) {
	for _, name := range apex.Mounted(s.Profile) {
		if !bootstrap && s.Profile.Has(release.APEXData) && s.Root.Exists("/data/misc/apexdata") {
			err = errors.Join(err, s.Command([]string{"mkdir", "/data/misc/apexdata/" + name, "0771", "root", "system"}))
		}
		s.read(name)
	}
	err = errors.Join(err, s.UpdateLinker())
	if !bootstrap {
		s.Supervisor.ReleaseUpdatable()
	}
	return err
}

// read reads an APEX's rc files, unless they are in use already.
func (s *System) read(name string) {
	vendor := s.Profile.Has(release.VendorAPEXActions) && apex.IsVendors(name) // older policies do not let init find out
	s.Files.Load(func(l *rc.Loader) { l.LoadAPEX(name, apex.RCFiles(name, s.Profile), vendor) })
}

// UpdateLinker implements builtins.APEXes.
func (s *System) UpdateLinker() error {
	if !s.Profile.Has(release.LinkerConfig) || s.namespaces == nil && !s.Profile.Has(release.LinkerConfigForFlattened) {
		return nil
	}
	err := s.linkerconfig()
	if err == nil {
		s.namespaces.LinkerConfigured()
	}
	return err
}

func (s *System) linkerconfig(args ...string) error {
	program := "/apex/com.android.runtime/bin/linkerconfig"
	if !s.Profile.Has(release.LinkerConfigInAPEX) {
		program = "/system/bin/linkerconfig"
	}
	if !s.Root.Exists("/linkerconfig") {
		return nil // a system that has no linker of Android's
	}
	return s.runHelper(append([]string{program, "--target", "/linkerconfig"}, args...)...)
}

// Control carries out ctl.apex_load and ctl.apex_unload.
func (s *System) Control(verb, name string) error {
	if err := apexfile.CheckName(name); err != nil {
		return err
	}
	if verb == "unload" {
		const grace = 10 * time.Second
		supervisor.Await(s.Supervisor.Retire(s.Files.Unload(name), grace), grace+supervisor.KillWait)
		return nil
	}
	if !s.Root.Exists(apex.Dir + "/" + name) {
		return fmt.Errorf("no APEX named %s is mounted", name)
	}
	if s.read(name); !s.Root.Exists(apex.Dir + "/" + name + "/bin") {
		return nil
	}
	return s.linkerconfig("--apex", name, "--strict")
}
