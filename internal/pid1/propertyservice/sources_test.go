package propertyservice

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/property/store"
	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/testkit/proptest"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

func (r *rig) wantAll(lines string) {
	r.t.Helper()
	for line := range strings.FieldsSeq(lines) {
		name, value, _ := strings.Cut(line, "=")
		r.want(name, value)
	}
}

func TestBootSources(t *testing.T) {
	r := newRig(t, map[string]string{
		"/system/build.prop": `ro.build.version.sdk=35
			ro.a=system
			ro.vendor.b=system
			ro.secure=1
			ro.boot.mode=file
			debug.count=many
			ro.debuggable=1
			persist.sys.usb.config=mtp
			ro.product.system.brand=acme
			ro.product.system.name=generic
			ro.build.legacy.id=ID
			ro.build.version.release=15
			ro.system.product.cpu.abilist64=arm64-v8a`,
		"/vendor/build.prop":      "ro.vendor.b=vendor\nro.secure=0",
		"/product/etc/build.prop": "ro.a=product\nro.product.product.name=kiosk",
	}, func(c *Config, _ *system) {
		c.Params = bootparams.Params{
			DeviceTree: bootparams.ParseCmdline("androidboot.hardware=dev,tree"),
			Cmdline:    bootparams.ParseCmdline("qemu=1 androidboot.hardware=line androidboot.mode=line androidboot.vbmeta.digest=0123456789"),
			Bootconfig: bootparams.ParseCmdline("androidboot.mode=config androidboot.serialno=42"),
		}
	})
	r.wantAll(`ro.a=product ro.vendor.b=vendor ro.secure=1 debug.count=
		ro.hardware=dev.tree ro.kernel.qemu= ro.boot.mode=line ro.bootmode=line ro.serialno=42 ro.baseband=unknown ro.revision=0
		ro.property_service.version=2 ro.product.brand=acme ro.product.name=kiosk ro.product.cpu.abilist=arm64-v8a
		ro.build.fingerprint=acme/kiosk/unknown:15/ID.01234567/unknown:unknown/unknown
		ro.vendor.api_level=202404 persist.sys.usb.config=mtp,adb`)
	r.logged.Want(t, 1, "/vendor/build.prop:2: cannot set ro.secure: permission denied: the caller is u:r:vendor_init:s0")
	r.logged.Want(t, 1, "/system/build.prop:6: cannot set debug.count: the property's type is int")
	r.events.Want(t, 0, "changed")
}

func TestEmulatorOfAndroid11ExportsItsCommandLine(t *testing.T) {
	r := newRig(t, map[string]string{"/system/build.prop": "ro.build.version.sdk=30"}, func(c *Config, _ *system) {
		c.Params.Cmdline = bootparams.ParseCmdline("console=ttyS0 qemu=1")
	})
	r.wantAll("ro.kernel.qemu=1 ro.kernel.console=ttyS0")
}

func TestSystemMountedLate(t *testing.T) {
	r := newRig(t, map[string]string{"/default.prop": "ro.secure=1\ndebug.a=default"})
	r.want("ro.build.fingerprint", "")
	must(t, r.Set("debug.a", "changed"))
	proptest.Write(t, r.root.Dir(), map[string]string{
		"/system/build.prop": "ro.build.version.sdk=23\nro.secure=0\nro.build.id=first",
		"/vendor/build.prop": "ro.build.id=second\nro.from.vendor=1",
	})
	r.LoadSystem()
	r.wantAll("ro.secure=1 debug.a=changed ro.from.vendor=1 ro.build.fingerprint=unknown/unknown/unknown:unknown/first/unknown:unknown/unknown")
}

func TestAreasGrowForManyBootProperties(t *testing.T) {
	var text strings.Builder
	for i := range 5000 {
		fmt.Fprintf(&text, "debug.n%d=%[1]d\n", i)
	}
	r := newRig(t, map[string]string{"/default.prop": text.String()})
	r.wantAll(text.String())
	r.set("debug.one.more", "1", wire.Success, "")
	files, err := r.root.ReadDir(store.Dir)
	must(t, err)
	for _, f := range files {
		if info, _ := f.Info(); f.Name() != "property_info" && info.Size() != 2<<20 {
			t.Errorf("%s has %d bytes", f.Name(), info.Size())
		}
	}
}

func TestLabelsUnderPoliciesOfEachAge(t *testing.T) {
	old := map[string]string{"/property_contexts": "debug. u:object_r:debug_prop:s0"}
	for _, c := range []struct {
		missing             []string
		index, serial, area string
	}{
		{nil, "property_info", "properties_serial", "debug_prop"},
		{[]string{"property_info"}, "properties_serial", "properties_serial", "debug_prop"},
		{[]string{"property_info", "properties_serial"}, "properties_device", "properties_device", "properties_device"},
	} {
		r := newRig(t, old, undefined(c.missing...))
		for file, typ := range map[string]string{"property_info": c.index, "properties_serial": c.serial, "u:object_r:debug_prop:s0": c.area} {
			r.events.Want(t, 1, "label "+file+" u:object_r:"+typ+":s0\n")
		}
	}
}

func TestContextThatThePolicyLacksIsClosed(t *testing.T) {
	r := newRig(t, nil, undefined("debug_prop"))
	r.set("debug.x", "1", wire.PermissionDenied, "does not define")
	if _, err := os.Stat(r.root.Path(store.Dir + "/u:object_r:debug_prop:s0")); err == nil {
		t.Error("an area without its label was left")
	}
	r.logged.Want(t, 1, "the properties of u:object_r:debug_prop:s0 can be neither read nor set")
	if _, err := r.client.List(); err != nil {
		t.Error(err)
	}

	mode := &r.system.kernel.(*policy).permissive
	mode.Store(true)
	r.set("debug.x", "1", wire.Success, "")
	r.want("debug.x", "1")
	if r.defines("u:object_r:debug_prop:s0") {
		t.Error("permissive mode makes the context look defined")
	}
	mode.Store(false)
	r.set("debug.x", "2", wire.PermissionDenied, "does not define")
}

func TestFilesMayBeSavedByAnyEditor(t *testing.T) {
	texts := map[string]string{
		contextsFile: "debug. u:object_r:debug_prop:s0\n# types\ndebug.mode u:object_r:debug_prop:s0 exact enum on off\n",
		"/vendor/etc/selinux/vendor_property_contexts": "ro.vendor. u:object_r:vendor_prop:s0\n# end\n",
		"/system/build.prop":                           "debug.first=1\n# last\ndebug.mode = off\n",
		"/vendor/build.prop":                           "# more\nimport /vendor/more.prop ro.vendor.*\n",
		"/vendor/more.prop":                            "# name\nro.vendor.name=设备\n",
	}
	for form := range texttest.Forms("") {
		t.Run(form, func(t *testing.T) {
			files := map[string]string{}
			for name, text := range texts {
				files[name] = texttest.Forms(text)[form]
			}
			r := newRig(t, files)
			if logged := r.logged.String(); logged != "" {
				t.Error(logged)
			}
			r.want("debug.first", "1")
			r.want("debug.mode", "off")
			r.want("ro.vendor.name", "设备")
			r.set("debug.mode", "other", wire.InvalidValue, "one of: on off")
		})
	}
}

func TestTheBoardsOwnSerialNumber(t *testing.T) {
	for _, c := range []struct {
		deviceTree, chip, factory string
		android                   bool
		want                      string
	}{
		{deviceTree: "10000000a3f2\x00", chip: "1B2C\n", want: "10000000a3f2"},
		{deviceTree: "00000000\x00", chip: "1B2C\n", want: "1B2C"},
		{deviceTree: "not set\x00"},
		{chip: "1B2C\n", factory: "ro.serialno=GW-0042", want: "GW-0042"},
		{chip: "1B2C\n", android: true},
	} {
		newRig(t, map[string]string{
			"/sys/firmware/devicetree/base/serial-number": c.deviceTree, "/sys/devices/soc0/serial_number": c.chip, "/factory/factory.prop": c.factory,
		}, func(config *Config, _ *system) { config.Android = c.android }).want("ro.serialno", c.want)
	}
}
