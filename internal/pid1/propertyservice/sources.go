package propertyservice

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

const vendorContext = "u:r:vendor_init:s0"

// values are properties that are not published yet.
type values map[string]string

func (v values) get(name string) string { return v[name] }

// setOnce follows the rule for ro.* properties.
func (v values) setOnce(name, value string) {
	if _, set := v[name]; !set {
		v[name] = value
	}
}

// kernelValues returns what the boot loader has to say.
func kernelValues(params bootparams.Params) values {
	v := values{}
	// The first value of an ro.* property stands, so this is the order of precedence.
	add := func(name, value string) {
		if name, ok := strings.CutPrefix(name, "androidboot."); ok {
			v.setOnce("ro.boot."+name, value)
		}
	}
	for _, p := range params.DeviceTree {
		add(p.Name, strings.ReplaceAll(p.Value, ",", "."))
	}
	for _, p := range slices.Concat(params.Cmdline, params.Bootconfig) {
		add(p.Name, p.Value)
	}
	deriver{v.get, v.setOnce}.fromKernel()
	return v
}

// addEmulator exports the whole command line if it names qemu, as up to Android 11.
func (v values) addEmulator(cmdline []bootparams.Param, profile release.Profile) {
	if profile.Has(release.EmulatorProperties) && slices.ContainsFunc(cmdline, func(p bootparams.Param) bool { return p.Name == "qemu" }) {
		for _, p := range cmdline {
			v.setOnce("ro.kernel."+p.Name, p.Value)
		}
	}
}

// bootSettings reads the .prop files.
func (s *Service) bootSettings() []propfile.Setting {
	s.loader = propfile.Loader{Root: s.config.Root, Debug: s.config.Debug, Get: kernelValues(s.config.Params).get}
	settings, problems := s.loader.Boot()
	s.log.Problems(problems)
	s.loader.Get = s.Get
	s.checksInit.Store(s.loader.ChecksInit())
	return settings
}

// bootValues returns the properties with which the system starts.
func (s *Service) bootValues(settings []propfile.Setting) values {
	v := s.resolve(settings)
	set := func(name, value string) {
		if refusal := s.admit(s.self(), name, value); refusal != nil {
			s.log.Errorf("cannot set %s to %s: %v", valid.Quote(name), valid.Quote(value), refusal)
			return
		}
		v[name] = value
	}
	kernel := kernelValues(s.config.Params)
	kernel.addEmulator(s.config.Params.Cmdline, s.loader.Profile)
	for name, value := range kernel {
		if other, ok := v[name]; ok && other != value {
			s.log.Warnf("a .prop file cannot change %s, which is already %s", name, valid.Quote(value))
		}
		set(name, value)
	}
	set("ro.property_service.version", "2")
	deriver{v.get, func(name, value string) {
		if _, has := v[name]; !has || !valid.ReadOnly(name) {
			set(name, value)
		}
	}}.fromFiles(s.loader.System)
	if !s.config.Android && v["ro.serialno"] == "" {
		if serial := boardSerial(s.config.Root); serial != "" {
			set("ro.serialno", serial)
		}
	}
	return v
}

// boardSerial returns the number that the boot loader has put in the device tree, or else the chip's own.
// A board whose fuses were never written gives zeros.
func boardSerial(root tree.Root) string {
	const allowed = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz._-"
	for _, file := range []string{"/sys/firmware/devicetree/base/serial-number", "/sys/devices/soc0/serial_number"} {
		text, _ := os.ReadFile(root.Path(file))
		if serial := strings.TrimRight(string(text), "\x00\n"); strings.Trim(serial, "0") != "" && strings.Trim(serial, allowed) == "" {
			return serial
		}
	}
	return ""
}

// resolve returns the values that settings leave, less those that their files may not set.
func (s *Service) resolve(settings []propfile.Setting) values {
	v := make(values, len(settings)+64)
	own, vendor := s.self(), &caller{context: vendorContext, fd: -1}
	for _, setting := range settings {
		c := own
		if setting.Vendor {
			c = vendor
		}
		if refusal := s.admit(c, setting.Name, setting.Value); refusal != nil {
			s.log.Errorf("%s: cannot set %s: %v", setting.Pos, setting.Name, refusal)
			continue
		}
		if s.loader.FirstWins() && valid.ReadOnly(setting.Name) {
			v.setOnce(setting.Name, setting.Value)
		} else {
			v[setting.Name] = setting.Value
		}
	}
	return v
}

// LoadSystem loads the .prop files that have appeared since Start. It serves
// load_system_props and load_all_props, for a device whose rc files mount /system.
func (s *Service) LoadSystem() {
	s.loading.Lock()
	defer s.loading.Unlock()
	hadSystem := s.loader.System
	settings, problems := s.loader.Boot()
	s.checksInit.Store(s.loader.ChecksInit())
	s.apply(settings, problems)
	if s.loader.System && !hadSystem {
		deriver{s.Get, s.setDefault}.fromFiles(true)
	}
}

func (s *Service) apply(settings []propfile.Setting, problems source.Problems) {
	s.log.Problems(problems)
	v := s.resolve(settings)
	for _, name := range slices.Sorted(maps.Keys(v)) {
		s.setDefault(name, v[name])
	}
}

// setDefault sets a property as init, and does not make the value persistent.
func (s *Service) setDefault(name, value string) {
	if have, set := s.store.Get(name); set && have == value && valid.ReadOnly(name) {
		return
	}
	if refusal := s.restore(name, value); refusal != nil {
		s.log.Errorf("cannot set %s to %s: %v", name, valid.Quote(value), refusal)
	}
}

// loadLocal loads a developer's overrides, on a debug image only.
func (s *Service) loadLocal() {
	const file = "/data/local.prop"
	if !s.config.Debug {
		return
	}
	text, err := readPrivate(s.config.Root.LinkPath(file))
	if err != nil {
		if !errors.Is(err, fs.ErrNotExist) {
			s.log.Errorf("%s is not loaded: %v", file, err)
		}
		return
	}
	s.loading.Lock()
	defer s.loading.Unlock()
	s.apply(s.loader.Text(file, text))
}

// readPrivate reads a file in writable storage, unless others could have written it.
func readPrivate(path string) (string, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() || info.Mode()&0o022 != 0 {
		return "", errors.New("it must be a plain file that only its owner can write")
	}
	return source.Read(path, f)
}
