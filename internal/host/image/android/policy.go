package android

import (
	"context"
	"crypto/sha256"
	"fmt"
	"path"
	"strings"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/tree"
)

const precompiled = "/vendor/etc/selinux/precompiled_sepolicy"

// precompile does on the host what the device would do with a split policy
// that has no fitting binary, since a partial tree lacks the compiler.
func precompile(ctx context.Context, t fstree.Tree, config tree.Root, opts Options) error {
	choice, err := policyfiles.Choose(config)
	if err != nil || choice.Binary != "" {
		return err
	}
	opts.Note("Compiling the tree's policy on the host: %s", choice.PassedOver[len(choice.PassedOver)-1])
	binary, err := treepolicy.Compile(ctx, config, choice.CIL, opts.CacheDir)
	if err != nil {
		return fmt.Errorf("%s", strings.ReplaceAll(err.Error(), config.Dir(), ""))
	}
	for _, name := range t.Select(func(name string) bool { return strings.HasPrefix(path.Base(name), path.Base(precompiled)) }) {
		t.Remove(name)
	}
	files := fstree.Tree{precompiled: fstree.File(0o644, binary)}
	// Only a partition that has a hash gets its twin, and the platform always has one.
	const platformHash, oldPlatformHash = "/system/etc/selinux/plat_sepolicy_and_mapping.sha256", "/system/etc/selinux/plat_and_mapping_sepolicy.cil.sha256"
	hash := fmt.Appendf(nil, "%x\n", sha256.Sum256(binary))
	for name, twin := range map[string]string{
		platformHash: "plat_sepolicy", oldPlatformHash: "plat",
		"/system_ext/etc/selinux/system_ext_sepolicy_and_mapping.sha256": "system_ext_sepolicy",
		"/product/etc/selinux/product_sepolicy_and_mapping.sha256":       "product_sepolicy",
	} {
		if t.File(name) != nil || name == platformHash && t.File(oldPlatformHash) == nil {
			files[name], files[precompiled+"."+twin+"_and_mapping.sha256"] = fstree.File(0o644, hash), fstree.File(0o644, hash)
		}
	}
	return t.PutAll(files)
}
