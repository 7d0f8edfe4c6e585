package android

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/testkit/policytest"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

// dump is a tree as firmware dumps have it: the root under system/, and links as text.
var dump = map[string]string{
	"README.md":                                     "notes",
	"system/notes.txt":                              "notes",
	"system/sepolicy":                               "binary",
	"system/file_contexts":                          "/(system|vendor|sepolicy|file_contexts|init|dev|data)?(/.*)? u:object_r:rootfs:s0\n",
	"system/system/app/Big.apk":                     "large",
	"system/system/bin/linker64":                    "/apex/com.android.runtime/bin/linker64",
	"system/system/bin/bootstrap/linker64":          "the early linker\n",
	"system/system/etc/init/hw/init.rc":             "on fs\n    wait_for_prop a.b 1\n",
	"vendor/build.prop":                             "ro.product.vendor.device=fish\n",
	"vendor/etc/init/hw/init.fish.rc":               "",
	"vendor/etc/init/hw/init.soc.rc":                "",
	"vendor/etc/fstab.soc":                          "# disks\r\nvendor /vendor ext4 ro slotselect,first_stage_mount\r\n/dev/a /data ext4 rw wait\r\n",
	"system/system/etc/selinux/plat_seapp_contexts": "",
}

func prepare(t *testing.T, files map[string]string, init *fstree.Node) (_ fstree.Tree, arguments []string, notes string, err error) {
	t.Helper()
	tree, err := Read(texttest.Dir(t, files))
	if err != nil {
		return nil, nil, "", err
	}
	arguments, err = Prepare(t.Context(), tree, Options{
		Init: init, Arch: "arm64", CacheDir: t.TempDir(), Tools: map[string]*fstree.Node{"sh": fstree.File(0o755, []byte("lent\n"))},
		Note: func(format string, args ...any) { notes += fmt.Sprintf(format+"\n", args...) },
	})
	return tree, arguments, notes, err
}

func TestPrepare(t *testing.T) {
	tree, arguments, notes, err := prepare(t, dump, fstree.File(0o755, []byte("ours\n")))
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{
		"/init": "ours\n", "/system/bin/ueventd": "ours\n", Shell: "lent\n", "/system/bin/linker64": "the early linker\n",
		"/system/etc/init/hw/init.rc": dump["system/system/etc/init/hw/init.rc"],
		"/vendor/etc/fstab.soc":       "# disks\n# vendor /vendor ext4 ro slotselect,first_stage_mount\n/dev/a /data ext4 rw wait\n",
	} {
		if n := tree.File(name); n == nil {
			t.Errorf("no %s", name)
		} else if got, err := tree.Text(name); got != want {
			t.Errorf("%s is %q (%v), want %q", name, got, err, want)
		}
	}
	for name, want := range map[string]bool{"/dev": true, Marker: true, "/oem": false, "/system/app": false, "/notes.txt": false} {
		if (tree[name] != nil) != want {
			t.Errorf("%s exists: %v", name, !want)
		}
	}
	if want := []string{"androidboot.hardware=fish", "androidboot.hardware.platform=soc", "androidboot.slot_suffix=_a"}; !slices.Equal(arguments, want) {
		t.Errorf("arguments %q, want %q", arguments, want)
	}
	if !strings.Contains(notes, "/notes.txt") || !strings.Contains(notes, "1 first_stage_mount") {
		t.Errorf("the notes hide a change:\n%s", notes)
	}
}

func TestRefusals(t *testing.T) {
	scripted := maps.Clone(dump)
	scripted["system/system/bin/init"] = "#!/bin/sh\n"
	for want, files := range map[string]map[string]string{
		"is not an Android tree": {"notes.txt": ""},
		"has no file_contexts":   {"init.rc": ""},
		"has no init of its own": dump,
		"init is not a program":  scripted,
	} {
		if _, _, _, err := prepare(t, files, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// Whatever hashes a tree has or lacks, init must take the policy that the host has compiled.
func TestThePolicyCompiledHereIsTaken(t *testing.T) {
	if _, err := hosttool.Find("secilc"); err != nil {
		t.Skip(err)
	}
	const recorded, hash = "vendor/etc/selinux/precompiled_sepolicy.", "_sepolicy_and_mapping.sha256"
	for name, more := range map[string]map[string]string{
		"a lost partition":     {recorded + "product" + hash: "a\n"},
		"an unrecorded one":    {"product/etc/selinux/product" + hash: "a\n"},
		"a hash out of place":  {recorded + "product" + hash: "a\n", "vendor/etc/selinux/product" + hash: "a\n"},
		"an empty hash":        {"product/etc/selinux/product" + hash: ""},
		"a linked hash":        {recorded + "product" + hash: "/product/etc/selinux/product" + hash},
		"an unlabelled folder": {"system_ext/etc/selinux/system_ext" + hash: "a\n"},
		"the odm's own":        {"odm/etc/selinux/precompiled_sepolicy": "old\n"},
	} {
		maps.Copy(more, map[string]string{
			"system/etc/selinux/plat_sepolicy.cil":  policytest.Platform,
			"system/etc/selinux/plat_file_contexts": "/((system|vendor|product|odm|init)(/.*)?)? u:object_r:rootfs:s0\n",
			"system/etc/selinux/plat" + hash:        "b\n", recorded + "plat" + hash: "b\n",
			"vendor/etc/selinux/precompiled_sepolicy": "old\n",
		})
		files, _, _, err := prepare(t, more, fstree.File(0o755, []byte("ours\n")))
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		root, err := exportConfiguration(files, t.TempDir()+"/root")
		if err != nil {
			t.Fatal(err)
		}
		if choice, err := policyfiles.Choose(root); err != nil || choice.Binary != precompiled {
			t.Errorf("%s: init chooses %+v, %v", name, choice, err)
		}
	}
}
