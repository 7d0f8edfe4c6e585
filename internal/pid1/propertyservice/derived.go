package propertyservice

import (
	"cmp"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/release"
)

// A deriver sets the properties that Android's init works out from others.
type deriver struct {
	get func(name string) string
	set func(name, value string)
}

// fill sets a property that has no value yet, if there is one to give it.
func (d deriver) fill(name, value string) {
	if value != "" && d.get(name) == "" {
		d.set(name, value)
	}
}

// fromKernel gives the boot loader's parameters their older names.
func (d deriver) fromKernel() {
	d.fill("ro.serialno", d.get("ro.boot.serialno"))
	d.fill("ro.bootmode", cmp.Or(d.get("ro.boot.mode"), "unknown"))
	d.fill("ro.baseband", cmp.Or(d.get("ro.boot.baseband"), "unknown"))
	d.fill("ro.bootloader", cmp.Or(d.get("ro.boot.bootloader"), "unknown"))
	d.fill("ro.hardware", cmp.Or(d.get("ro.boot.hardware"), "unknown"))
	d.fill("ro.revision", cmp.Or(d.get("ro.boot.revision"), "0"))
}

// fromFiles derives what describes the build. These can be set only once, so
// nothing is done until system, the platform's own file, has been loaded.
func (d deriver) fromFiles(system bool) {
	if !system {
		return
	}
	d.product()
	legacyID := d.get("ro.build.legacy.id")
	if digest := d.get("ro.boot.vbmeta.digest"); legacyID != "" && len(digest) >= 8 {
		d.fill("ro.build.id", legacyID+"."+digest[:8])
	}
	d.fill("ro.build.id", legacyID)
	api := d.number("ro.build.version.sdk")
	profile := release.OfLevel(api)
	if !profile.Has(release.FingerprintNotDerived) {
		d.fill("ro.build.fingerprint", d.fingerprint(d.get("ro.build.id")))
	}
	if legacyID != "" {
		d.fill("ro.build.legacy.fingerprint", d.fingerprint(legacyID))
	}
	d.abis()
	d.usb()
	if profile.Has(release.VendorAPIProperty) {
		d.vendorAPI(api)
	}
	if profile.Has(release.PageSizeProperty) {
		d.fill("ro.boot.hardware.cpu.pagesize", strconv.Itoa(os.Getpagesize()))
	}
}

func (d deriver) number(name string) int {
	n, _ := strconv.Atoi(d.get(name))
	return n
}

// product takes each ro.product.X from the first partition that has it.
func (d deriver) product() {
	order := []string{"product", "odm", "vendor", "system_ext", "system"}
	chosen := strings.Split(d.get("ro.product.property_source_order"), ",")
	if !slices.ContainsFunc(chosen, func(p string) bool { return !slices.Contains(order, p) }) {
		order = chosen
	}
	for _, what := range []string{"brand", "device", "manufacturer", "model", "name"} {
		for _, partition := range order {
			d.fill("ro.product."+what, d.get("ro.product."+partition+"."+what))
		}
	}
}

func (d deriver) fingerprint(id string) string {
	get := func(name string) string { return cmp.Or(d.get(name), "unknown") }
	name := get("ro.product.name")
	if d.get("ro.product.build.16k_page.enabled") == "true" && os.Getpagesize() == 16<<10 {
		name += "_16kb"
	}
	return get("ro.product.brand") + "/" + name + "/" + get("ro.product.device") +
		":" + cmp.Or(d.get("ro.build.version.release_or_codename"), get("ro.build.version.release")) +
		"/" + cmp.Or(id, "unknown") + "/" + get("ro.build.version.incremental") +
		":" + get("ro.build.type") + "/" + get("ro.build.tags")
}

// abis takes the lists of ABIs from the first partition that has either.
func (d deriver) abis() {
	if d.get("ro.product.cpu.abilist") != "" {
		return
	}
	for _, partition := range []string{"product", "odm", "vendor", "system"} {
		stem := "ro." + partition + ".product.cpu.abilist"
		list32, list64 := d.get(stem+"32"), d.get(stem+"64")
		if all := strings.Trim(list64+","+list32, ","); all != "" {
			d.set("ro.product.cpu.abilist", all)
			d.set("ro.product.cpu.abilist32", list32)
			d.set("ro.product.cpu.abilist64", list64)
			return
		}
	}
}

// vendorAPI sets the oldest interface that the vendor's files may rely on.
func (d deriver) vendorAPI(api int) {
	level := cmp.Or(d.number("ro.product.first_api_level"), api)
	// From Android 15 on, vendor levels are dates, a year apart.
	if level >= 35 {
		level = 202404 + 100*(level-35)
	}
	if first := d.number("ro.board.first_api_level"); first != 0 {
		level = min(level, cmp.Or(d.number("ro.board.api_level"), first))
	}
	d.fill("ro.vendor.api_level", strconv.Itoa(level))
}

// usb turns adb on in the default USB configuration of a debuggable system.
func (d deriver) usb() {
	const name = "persist.sys.usb.config"
	config, debug := d.get(name), d.get("ro.debuggable") == "1"
	switch {
	case !debug:
		d.fill(name, "none")
	case config == "" || config == "none":
		d.set(name, "adb")
	case !strings.Contains(config, "adb") && len(config+",adb") <= valid.MaxValue:
		d.set(name, config+",adb")
	}
}
