package boot

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/seinit/seinit/internal/format/apexfile"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/pid1/apex"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// apexes implements builtins.APEXes.
type apexes struct{ *system }

// setUpAPEXes comes after the last of the mounts that both namespaces have.
func (s *system) setUpAPEXes() (err error) {
	if !s.root.Exists(apex.Dir) {
		return nil
	}
	// Android 15 has dropped the property, and flattened APEXes.
	if s.props.Get("ro.apex.updatable") == "true" || s.release >= release.Android15 && s.root.Exists(apex.Daemon) {
		s.namespaces, err = apex.Split(s.release)
	} else {
		s.check("mount every APEX", apex.MountFlattened(s.release, s.relabel))
	}
	return err
}

// holdUpdatable keeps the services that an APEX may redefine from starting, if the rc files will get to reading those.
func (s *system) holdUpdatable() {
	if slices.ContainsFunc(s.loader.Actions, func(a *rc.Action) bool {
		return a.Script.Has(func(keyword string) bool { return keyword == "perform_apex_config" || keyword == "parse_apex_configs" })
	}) {
		s.supervisor.HoldUpdatable()
	}
}

func (s apexes) EnterDefault() error { return s.namespaces.EnterDefault() }

func (s apexes) Configure(bootstrap bool) (err error) {
	for _, name := range apex.Mounted(s.release) {
		if !bootstrap && s.release >= release.Android11 && s.root.Exists("/data/misc/apexdata") {
			err = errors.Join(err, s.commands.Run([]string{"mkdir", "/data/misc/apexdata/" + name, "0771", "root", "system"}))
		}
		s.read(name)
	}
	err = errors.Join(err, s.UpdateLinker())
	if !bootstrap {
		s.supervisor.ReleaseUpdatable()
	}
	return err
}

// read reads an APEX's rc files, unless they are in use already.
func (s apexes) read(name string) {
	vendor := s.release >= release.Android14 && apex.IsVendors(name) // older policies do not let init find out
	s.load(func() { s.loader.LoadAPEX(name, apex.RCFiles(name, s.release), vendor) })
}

func (s apexes) UpdateLinker() error {
	// Up to Android 12, the rc files themselves have seen to flattened APEXes.
	if s.release < release.Android11 || s.release < release.Android13 && s.namespaces == nil {
		return nil
	}
	err := s.linkerconfig()
	if err == nil {
		s.namespaces.LinkerConfigured()
	}
	return err
}

func (s apexes) linkerconfig(args ...string) error {
	program := "/apex/com.android.runtime/bin/linkerconfig"
	if s.release < release.Android12 {
		program = "/system/bin/linkerconfig"
	}
	if !s.root.Exists("/linkerconfig") {
		return nil // a system that has no linker of Android's
	}
	return s.runHelper(append([]string{program, "--target", "/linkerconfig"}, args...)...)
}

// runHelper runs one of Android's programs to its end, as if it were a part of init. They log by themselves.
func (s *system) runHelper(argv ...string) error {
	done, err := s.supervisor.Exec(&rc.Service{Args: argv, ShutdownCritical: true}, supervisor.Extra{BesideInit: true})
	if err != nil {
		return err
	}
	if exit := <-done; !exit.OK() {
		return fmt.Errorf("%s %s", argv[0], exit)
	}
	return nil
}

// control carries out ctl.apex_load and ctl.apex_unload.
func (s apexes) control(verb, name string) error {
	if err := apexfile.CheckName(name); err != nil {
		return err
	}
	if verb == "unload" {
		s.unload(name)
		return nil
	}
	if !s.root.Exists(apex.Dir + "/" + name) {
		return fmt.Errorf("no APEX named %s is mounted", name)
	}
	if s.read(name); !s.root.Exists(apex.Dir + "/" + name + "/bin") {
		return nil
	}
	return s.linkerconfig("--apex", name, "--strict")
}

func (s apexes) unload(name string) {
	const grace = 10 * time.Second
	s.loaderMu.Lock()
	services, actions := s.loader.Unload(name)
	s.loaderMu.Unlock()
	s.engine.Remove(actions)
	await(s.supervisor.Retire(services, grace), grace+killWait)
}

// inNamespace runs f in the bootstrap mount namespace or the default one.
func (s *system) inNamespace(bootstrap bool, what string, f func() error) error {
	return s.namespaces.Within(bootstrap, func() error { return s.log.Guard(what, f) })
}
