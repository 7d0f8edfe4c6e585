package policyfiles

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/pkg/tree"
)

type files = map[string]string

// makeTree lays the sets over each other. An empty text takes a file away.
func makeTree(t *testing.T, sets ...files) tree.Root {
	t.Helper()
	all, fsys, dir := files{}, fstest.MapFS{}, t.TempDir()
	for _, set := range sets {
		maps.Copy(all, set)
	}
	for name, text := range all {
		if text != "" {
			fsys[name[1:]] = &fstest.MapFile{Data: []byte(text)}
		}
	}
	if err := os.CopyFS(dir, fsys); err != nil {
		t.Fatal(err)
	}
	root, _ := tree.Open(dir)
	return root
}

func TestChoose(t *testing.T) {
	const (
		system      = "/system/etc/selinux/"
		vendor, odm = vendorDir + "precompiled_sepolicy", "/odm/etc/selinux/precompiled_sepolicy"
		hash        = "plat_sepolicy_and_mapping.sha256"
		productHash = "product_sepolicy_and_mapping.sha256"
		hash9       = system + "plat_and_mapping_sepolicy.cil.sha256"
	)
	base := files{
		platformCIL: ";", system + "mapping/30.0.cil": ";", system + hash: "aa\n",
		vendorDir + "plat_sepolicy_vers.txt": "30.0\n", vendorDir + "plat_pub_versioned.cil": ";", vendorDir + "vendor_sepolicy.cil": ";",
		vendor: "binary", vendor + "." + hash: "aa\n", "/sepolicy": "binary",
	}
	android9 := files{system + hash: "", vendor + "." + hash: "", hash9: "bb\n", vendor + ".plat_and_mapping.sha256": "bb\n"}
	for name, c := range map[string]struct {
		changes      []files
		binary, says string // no binary: compile
	}{
		"vendor":           {nil, vendor, odm + ": no such file"},
		"odm first":        {[]files{{odm: "binary", odm + "." + hash: "aa"}}, odm, ""},
		"stale odm":        {[]files{{odm: "binary", odm + "." + hash: "cc"}}, "", odm + ": stale"},
		"stale":            {[]files{{system + hash: "cc\n"}}, "", "stale: " + system + hash + " and " + vendor + "." + hash + " differ"},
		"from Windows":     {[]files{{system + hash: "\ufeffaa \r\n"}}, vendor, ""},
		"Android 9":        {[]files{android9}, vendor, ""},
		"Android 9, stale": {[]files{android9, {hash9: "cc\n"}}, "", "stale"},
		"system upgraded":  {[]files{android9, {hash9: "", system + hash: "bb\n"}}, "", "stale"},
		"product":          {[]files{{"/product/etc/selinux/" + productHash: "dd", vendor + "." + productHash: "dd"}}, vendor, ""},
		"product, stale":   {[]files{{"/product/etc/selinux/" + productHash: "dd", vendor + "." + productHash: "ee"}}, "", "stale"},
		"product added":    {[]files{{"/product/etc/selinux/" + productHash: "dd"}}, "", "but no " + vendor + "." + productHash},
		"no hashes":        {[]files{{system + hash: "", vendor + "." + hash: ""}}, "", "no hash file"},
		"blank hashes":     {[]files{{system + hash: "\n", vendor + "." + hash: "\n"}}, "", "is empty"},
		"split":            {[]files{{vendor: ""}}, "", vendor + ": no such file"},
		"monolithic":       {[]files{{platformCIL: ""}}, "/sepolicy", "there is no " + platformCIL},
	} {
		got, err := Choose(makeTree(t, append([]files{base}, c.changes...)...))
		if err != nil || got.Binary != c.binary || (c.binary == "") != (len(got.CIL) == 4) || !strings.Contains(strings.Join(got.PassedOver, "\n"), c.says) {
			t.Errorf("%s: got %+v, %v; want %q and %q", name, got, err, c.binary, c.says)
		}
	}
	// A split tree never falls back to /sepolicy.
	for want, changes := range map[string]files{
		"no policy":                    {platformCIL: "", "/sepolicy": ""},
		"mapping/30.0.cil":             {vendor: "", system + "mapping/30.0.cil": ""},
		"plat_sepolicy_vers.txt":       {vendor: "", vendorDir + "plat_sepolicy_vers.txt": ""},
		"lacks " + vendorDir + "plat_": {vendor: "", vendorDir + "plat_pub_versioned.cil": ""},
	} {
		if got, err := Choose(makeTree(t, base, changes)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %+v, %v; want the error %q", got, err, want)
		}
	}
}

func TestStockPolicies(t *testing.T) {
	for name, want := range map[string]string{"android-11": vendorDir + "vendor_sepolicy.cil", "android-15": platformCIL} {
		t.Run(name, func(t *testing.T) {
			root := corpus.Root(t, name)
			choice, err := Choose(root)
			if err != nil || !slices.Contains(choice.CIL, want) {
				t.Fatalf("got %+v, %v", choice, err)
			}
			for i, file := range choice.CIL {
				choice.CIL[i] = root.Path(file)
			}
			output := filepath.Join(t.TempDir(), "policy")
			if out, err := exec.Command("secilc", CompileArgs(choice.CIL, output, os.DevNull)...).CombinedOutput(); err != nil {
				t.Fatalf("secilc: %v\n%s", err, out)
			}
			data, _ := os.ReadFile(output)
			db, err := binpolicy.Parse(data)
			if err != nil {
				t.Fatal(err)
			}
			if domain, _ := db.Transition("kernel", "init_exec", "process", ""); domain != "init" {
				t.Errorf("init would run as %q", domain)
			}
		})
	}
}
