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
	for _, name := range Select(t, func(name string) bool { return strings.HasPrefix(path.Base(name), path.Base(precompiled)) }) {
		t.Remove(name)
	}
	files := map[string]*fstree.Node{precompiled: fstree.File(0o644, binary)}
	const platformHash, oldPlatformHash = "/system/etc/selinux/plat_sepolicy_and_mapping.sha256", "/system/etc/selinux/plat_and_mapping_sepolicy.cil.sha256"
	if File(t, platformHash) == nil && File(t, oldPlatformHash) == nil {
		t[platformHash] = fstree.File(0o644, fmt.Appendf(nil, "%x\n", sha256.Sum256(binary)))
	}
	for _, name := range Select(t, func(name string) bool { return strings.HasSuffix(name, "_sepolicy_and_mapping.sha256") }) {
		files[precompiled+"."+path.Base(name)] = t[name].Copy()
	}
	if n := File(t, oldPlatformHash); n != nil {
		files[precompiled+".plat_and_mapping.sha256"] = n.Copy()
	}
	for name, n := range files {
		if _, err := t.Add(name, n); err != nil {
			return err
		}
	}
	return nil
}
