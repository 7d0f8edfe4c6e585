package image

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/testkit/keytest"
)

type files = map[string]string

// gathered returns the error of collecting an image's files, which is most of a build.
func gathered(t *testing.T, opts Options) (*builder, error) {
	t.Helper()
	b, err := newBuilder(t.Context(), opts)
	must(t, err)
	return b, b.gather(t.Context())
}

func TestSlipsInAnOverlay(t *testing.T) {
	own := keytest.Own()
	text, err := os.ReadFile(own.File(t))
	must(t, err)
	der, err := x509.MarshalPKIXPublicKey(own.Public())
	must(t, err)
	policyKey, policyPublic := bundle.FormatKeys(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	outside := folder(t, files{"public.pem": string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})), "a.rc": ""})
	base := options(t, "")
	base.AVBKey, base.AVBSigner = filepath.Join(outside, "public.pem"), "false"
	const leak, rc = " holds a private key", "vendor/etc/init/a.rc"
	for _, c := range []struct {
		want    string // after the overlay's name, or "" if it is sound
		overlay files
	}{
		{"key.pem" + leak, files{"key.pem": string(text)}},
		{"ramdisk/k" + leak, files{"ramdisk/k": string(x509.MarshalPKCS1PrivateKey(own.PrivateKey))}},
		{"data/k" + leak, files{"data/k": string(policyKey), bundle.KeyDir + "/k.pub": string(policyPublic)}},
		{bundle.KeyDir[1:] + "/k" + leak, files{bundle.KeyDir + "/k": string(policyKey)}},
		{update.KeyFile[1:] + " is not the key of", files{update.KeyFile: string(keytest.Other().Encoded())}},
		{"data/seed: an encrypted /data starts empty", files{"data/seed": "", "vendor/build.prop": "ro.crypto.key_program=/vendor/bin/key\n"}},
		{rc + ": it is a link to " + outside, files{rc: "-> " + outside + "/a.rc"}},
		{rc + ": it is a link to ../", files{rc: "-> " + strings.Repeat("../", 20) + outside + "/a.rc"}},
		{"ramdisk/more: it is a link", files{"ramdisk/more": "-> " + outside}},
		{rc + ":2: the platform has a service sntpd too: rename yours, give it the option override, or leave out the platform's with --remove /system/etc/init/sntpd.rc",
			files{rc: "\nservice sntpd /vendor/bin/time\n"}},
		{"", files{
			update.KeyFile: string(own.Encoded()), "vendor/etc/tls.key": string(policyKey), rc: "service sntpd /vendor/bin/time\n  override\n",
			"vendor/etc/mtab": "-> /proc/mounts", "vendor/etc/state": "-> /data/vendor/seinit-state", "vendor/etc/hosts": "-> /etc/hosts",
		}},
	} {
		opts, log := base, new(strings.Builder)
		opts.Overlays, opts.Progress = []string{folder(t, c.overlay)}, log
		_, err := gathered(t, opts)
		if c.want == "" && (err != nil || strings.Contains(log.String(), "warning")) ||
			c.want != "" && (err == nil || !strings.HasPrefix(err.Error(), opts.Overlays[0]+"/"+c.want)) {
			t.Errorf("got %v and %q, want %q", err, log, c.want)
		}
	}
}

func TestASigningKeyAmongAUnitsFiles(t *testing.T) {
	opts := options(t, "")
	opts.AVBKey = keytest.Own().File(t)
	opts.Factory = filepath.Dir(opts.AVBKey)
	if _, err := Build(t.Context(), opts); err == nil || !strings.HasPrefix(err.Error(), opts.AVBKey+" holds a private key") {
		t.Errorf("got %v", err)
	}
}

func TestABrokenProtectionFailsAnyReleaseBuild(t *testing.T) {
	opts := options(t, "", folder(t, files{"sepolicy/a.te": "type a, domain;\nallow a self:capability sys_rawio;\n"}))
	debug, err := Policy(t.Context(), opts)
	must(t, err)
	opts.Release = true
	for want, overlay := range map[string]string{
		"a.te:2: ": opts.Overlays[0], "sepolicy: it breaks a protection": folder(t, files{"sepolicy": string(debug.Binary)}),
	} {
		opts.Overlays = []string{overlay}
		if _, err := Build(t.Context(), opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAnEditedCacheIsNotBelieved(t *testing.T) {
	board := folder(t, files{"overlay/vendor/etc/typo": "tpyo", "board.toml": `format = 1
extends = "qemu-arm64"
partitions = [
  { name = "system", mount = "/", writable = true }, { name = "vendor", mount = "/vendor" }, { name = "raw", size_mib = 1 },
  { name = "metadata", mount = "/metadata", size_mib = 16, writable = true }, { name = "userdata", mount = "/data", size_mib = 16, writable = true },
]`})
	opts := options(t, board)
	img, _ := build(t, opts)
	if got := img.Origins["/vendor/etc/typo"]; got != filepath.Join(board, "overlay/vendor/etc/typo") {
		t.Errorf("the file is said to be from %q", got)
	}
	must(t, os.WriteFile(filepath.Join(img.Root, "vendor/etc/typo"), []byte("typo"), 0o644))
	img, _ = build(t, opts)
	if text, _ := os.ReadFile(filepath.Join(img.Root, "vendor/etc/typo")); string(text) != "tpyo" {
		t.Errorf("the files that are checked have %q, which the disk has not", text)
	}

	disk, err := os.Open(img.Disk)
	must(t, err)
	defer disk.Close()
	table, err := gpt.Read(disk)
	must(t, err)
	for _, p := range table.Partitions {
		if want := slices.Contains([]string{"raw", "metadata", "userdata"}, p.Name); p.UserData != want {
			t.Errorf("%s: flash --keep-data keeps it: %v", p.Name, p.UserData)
		}
	}
}

func TestAFileThatChangesDuringTheBuild(t *testing.T) {
	file := filepath.Join(folder(t, files{"large": "before"}), "large")
	tree := fstree.Tree{"/large": fstree.HostFile(0o644, file)}
	_, err := tree.Digest()
	must(t, err)
	must(t, tree.Unchanged())
	must(t, os.WriteFile(file, []byte("afterwards"), 0o644))
	if err := tree.Unchanged(); err == nil {
		t.Error("the change is not noticed")
	}
}

func TestFSConfigKnowsTheOverlaysUsers(t *testing.T) {
	b, err := gathered(t, options(t, "", folder(t, files{
		"vendor/etc/passwd": "web::2901:2901::/:\n", "vendor/etc/group": "keys::2950:\n", "vendor/etc/a": "", "fs_config": "/vendor/etc/a web keys 640\n",
	})))
	must(t, err)
	if n := b.Root["/vendor/etc/a"]; n.UID != 2901 || n.GID != 2950 {
		t.Errorf("got %d:%d", n.UID, n.GID)
	}
}
