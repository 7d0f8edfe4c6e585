package image

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/host/image/uboot"
	"github.com/seinit/seinit/internal/testkit/keytest"
)

const beagleBone = "../../../examples/beaglebone"

func TestBoards(t *testing.T) {
	t.Parallel()
	opts := options(t, "")
	var log strings.Builder
	opts.Release, opts.Progress = true, &log
	on := func(t *testing.T, name string) (*builder, error) {
		log.Reset()
		opts.Board = name
		return gathered(t, opts)
	}

	// The drivers that each is known to need, for the first stage and for later.
	for name, want := range map[string][2]string{
		"udoo":         {"gpio-mxc imx2_wdt sdhci-esdhc-imx ext4", "fec micrel caam_jr imx_thermal nvmem-imx-ocotp"},
		"bananapi-m2u": {"sunxi-mmc i2c-mv64xxx axp20x-regulator sunxi_wdt", "dwmac-sun8i realtek sun8i_thermal"},
		"rpi":          {"bcm2835 sdhci-iproc gpio-regulator bcm2835_wdt", "dwc2 smsc95xx lan78xx genet broadcom bcm2835-rng iproc-rng200 bcm2835_thermal bcm2711_thermal"},
		beagleBone:     {"sdhci-omap omap_wdt ext4", "ti_cpsw_new davinci_mdio smsc omap-rng"},
	} {
		t.Run(filepath.Base(name), func(t *testing.T) {
			b, err := on(t, name)
			must(t, err)
			load, err := b.Ramdisk.Text("/lib/modules/modules.load")
			must(t, err)
			for module := range strings.FieldsSeq(want[0]) {
				if !slices.Contains(strings.Fields(load), module+".ko") {
					t.Errorf("the first stage does not load %s", module)
				}
			}
			for module := range strings.FieldsSeq(want[1]) {
				if b.Root["/vendor/lib/modules/"+module+".ko"] == nil {
					t.Errorf("the image lacks %s", module)
				}
			}
			if strings.Contains(log.String(), "warning") { // as of a loader that would keep its prompt
				t.Error(&log)
			}
		})
	}

	t.Run("overlay", func(t *testing.T) {
		with := func(node string) (*builder, error) {
			return on(t, folder(t, files{
				"board.toml": "format = 1\nextends = 'udoo'\nadd.kernel.device_tree_overlays = ['hat.dts']",
				"hat.dts":    "\ufeff/dts-v1/;\r\n/plugin/;\r\n" + node,
			}))
		}
		b, err := with(`&{/} { ethernet@1 { compatible = "microchip,enc28j60"; }; watchdog@2 { compatible = "acme,dog"; }; rng@3 { compatible = "acme,off"; status = "disabled"; }; };`)
		must(t, err)
		if !bytes.Contains(b.Extras["/boot/dtbs/imx6dl-udoo.dtb"].Data, []byte("acme,dog")) || b.Root["/vendor/lib/modules/enc28j60.ko"] == nil {
			t.Error("the overlay's devices, or their drivers, are missing")
		}
		if got := log.String(); !strings.Contains(got, "no driver for acme,dog (/watchdog@2), for the watchdog") || strings.Contains(got, "acme,off") {
			t.Errorf("got %q", got)
		}
		for node, want := range map[string]string{"&nowhere { a; };": "hat.dts does not apply to imx6q-udoo.dtb", "&{/} { a };": "hat.dts:3"} {
			if _, err := with(node); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want %s", node, err, want)
			}
		}
	})

	t.Run("unknown loader", func(t *testing.T) {
		const own = "format = 1\nextends = 'udoo'\nloaders = [{ path = 'mine', offset = 1024 }]\n"
		if _, err := on(t, folder(t, files{"board.toml": own, "mine": "code"})); err == nil || !strings.Contains(err.Error(), "cannot take the prompt") {
			t.Errorf("got %v", err)
		}
		_, err := on(t, folder(t, files{"board.toml": own + "uboot.as_is = true", "mine": "code"}))
		must(t, err)
	})

	// Each of the loader's trees, read back from the card, pins the command and the key. Nothing shares the state's erase block.
	t.Run("card", func(t *testing.T) {
		opts.Board, opts.AVBKey, opts.AB = beagleBone, keytest.Own().File(t), true
		img, _ := build(t, opts)
		disk, err := os.Open(img.Disk)
		must(t, err)
		defer disk.Close()
		loader := make([]byte, 2<<20-0x60000)
		_, err = disk.ReadAt(loader, 0x60000)
		must(t, err)
		trees := 0
		_, err = uboot.EditTrees(loader, func(root *dt.Node) error {
			delay, _ := uboot.Child(root, "config").LookProperty("bootdelay")
			if trees++; delay == nil || string(delay.Value) != "\xff\xff\xff\xfe" || len(uboot.Child(root, "signature").Children) != 1 {
				t.Errorf("tree %d is not locked", trees)
			}
			return nil
		})
		if must(t, err); trees < 2 {
			t.Errorf("%d trees", trees)
		}
		inspect(t, img, "boot_b", map[string]string{"ls /": "boot.fit.*boot.scr"})
		if p := img.Partitions; p[0].Name != slots.Partition || p[0].Offset != uboot.EraseBlock || p[1].Offset != 2*uboot.EraseBlock {
			t.Errorf("got %+v", p)
		}
	})
}
