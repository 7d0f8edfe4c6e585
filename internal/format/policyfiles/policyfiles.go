// Package policyfiles finds the files that make up the policy of an Android tree,
// so that init and the host choose the same ones.
package policyfiles

import (
	"errors"
	"fmt"
	"hash"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/tree"
)

// PolicyVersion is the binary format that policies are compiled to, as in Android.
const PolicyVersion = "30"

const (
	monolithicPolicy = "/sepolicy"
	platformCIL      = "/system/etc/selinux/plat_sepolicy.cil"
	vendorDir        = "/vendor/etc/selinux/"
)

// Choice is the policy that a tree boots with. All its paths are device paths.
type Choice struct {
	Binary     string   // the file to load, or "" if CIL must be compiled
	CIL        []string // the files to compile
	PassedOver []string // why each policy that would have come first was not taken
}

// Digest identifies the chosen policy, along with any further files.
func (c Choice) Digest(h hash.Hash, root tree.Root, more ...string) ([]byte, error) {
	files := c.CIL
	if c.Binary != "" {
		files = []string{c.Binary}
	}
	for _, name := range slices.Concat(files, more) {
		data, err := os.ReadFile(root.Path(name))
		if err != nil {
			return nil, err
		}
		h.Write(data)
	}
	return h.Sum(nil), nil
}

// Choose picks a policy by Android's rules: the precompiled one if it was built
// against this platform, else the split CIL files, else /sepolicy on a tree
// that is not split. PassedOver is filled in even with an error.
func Choose(root tree.Root) (Choice, error) {
	var c Choice
	if !root.Exists(platformCIL) {
		c.PassedOver = append(c.PassedOver, "split policy: there is no "+platformCIL)
		if !root.Exists(monolithicPolicy) {
			return c, fmt.Errorf("no policy: there is neither %s nor %s; make sure that the system partition is mounted in the first stage, and holds one of them", platformCIL, monolithicPolicy)
		}
		c.Binary = monolithicPolicy
		return c, nil
	}
	// Only the first that exists counts: the vendor's lacks the odm's rules.
	for _, binary := range []string{"/odm/etc/selinux/precompiled_sepolicy", vendorDir + "precompiled_sepolicy"} {
		if !root.Exists(binary) {
			c.PassedOver = append(c.PassedOver, binary+": no such file")
			continue
		}
		if err := CheckHashes(root, binary); err != nil {
			c.PassedOver = append(c.PassedOver, binary+": "+err.Error())
			break
		}
		c.Binary = binary
		return c, nil
	}
	var err error
	if c.CIL, err = SplitFiles(root); len(c.CIL) == 1 {
		c.PassedOver = append(c.PassedOver, "vendor policy: there is none in "+vendorDir)
	}
	return c, err
}

// CheckHashes says why the precompiled policy at a device path was not built
// against the tree's platform partitions, or returns nil if it was.
func CheckHashes(root tree.Root, binary string) error {
	platformChecked := false
	for _, h := range []struct {
		actual, recorded string
		platform         bool
	}{
		{"/system/etc/selinux/plat_sepolicy_and_mapping.sha256", ".plat_sepolicy_and_mapping.sha256", true},
		{"/system/etc/selinux/plat_and_mapping_sepolicy.cil.sha256", ".plat_and_mapping.sha256", true}, // Android 8 and 9
		{"/system_ext/etc/selinux/system_ext_sepolicy_and_mapping.sha256", ".system_ext_sepolicy_and_mapping.sha256", false},
		{"/product/etc/selinux/product_sepolicy_and_mapping.sha256", ".product_sepolicy_and_mapping.sha256", false},
	} {
		actual, actualErr := firstLine(root, h.actual)
		recorded, recordedErr := firstLine(root, binary+h.recorded)
		noActual, noRecorded := errors.Is(actualErr, fs.ErrNotExist), errors.Is(recordedErr, fs.ErrNotExist)
		switch {
		case noActual && noRecorded:
			continue
		case noActual:
			return fmt.Errorf("stale: there is %s but no %s", binary+h.recorded, h.actual)
		case noRecorded:
			return fmt.Errorf("stale: there is %s but no %s", h.actual, binary+h.recorded)
		case actualErr != nil || recordedErr != nil:
			return errors.Join(actualErr, recordedErr)
		case actual != recorded:
			return fmt.Errorf("stale: %s and %s differ", h.actual, binary+h.recorded)
		}
		platformChecked = platformChecked || h.platform
	}
	if !platformChecked {
		return errors.New("no hash file says which platform it was built against")
	}
	return nil
}

// SplitFiles lists the CIL files of a split policy, in Android's order. A tree
// with no vendor policy at all has only the platform's.
func SplitFiles(root tree.Root) ([]string, error) {
	const versionFile = vendorDir + "plat_sepolicy_vers.txt"
	vendor := []string{vendorDir + "plat_pub_versioned.cil", vendorDir + "vendor_sepolicy.cil"}
	if android8 := vendorDir + "nonplat_sepolicy.cil"; !root.Exists(vendor[1]) && root.Exists(android8) {
		vendor = []string{android8}
	}
	files := []string{platformCIL}
	version, err := firstLine(root, versionFile)
	if errors.Is(err, fs.ErrNotExist) && !root.Exists(vendor[len(vendor)-1]) && !root.Exists(vendor[0]) {
		return files, nil
	}
	if err != nil {
		return nil, fmt.Errorf("cannot tell which platform version the vendor policy was built against: %w; rebuild the vendor partition", err)
	}
	mapping := "/etc/selinux/mapping/" + version
	if !root.Exists("/system" + mapping + ".cil") {
		return nil, fmt.Errorf("the vendor policy was built against platform version %s, and there is no /system%s.cil; add that mapping to the platform, or rebuild the vendor partition", version, mapping)
	}
	optional := func(names ...string) {
		for _, name := range names {
			if root.Exists(name) {
				files = append(files, name)
			}
		}
	}
	files = append(files, "/system"+mapping+".cil")
	optional("/system"+mapping+".compat.cil",
		"/system_ext/etc/selinux/system_ext_sepolicy.cil", "/system_ext"+mapping+".cil", "/system_ext"+mapping+".compat.cil",
		"/product/etc/selinux/product_sepolicy.cil", "/product"+mapping+".cil")
	for _, name := range vendor {
		if !root.Exists(name) {
			return nil, fmt.Errorf("the split policy lacks %s; rebuild the vendor partition", name)
		}
		files = append(files, name)
	}
	genfs, err := firstLine(root, vendorDir+"genfs_labels_version.txt")
	if err != nil {
		genfs = "202404" // the last version before vendors had that file
	}
	optional("/odm/etc/selinux/odm_sepolicy.cil", "/system/etc/selinux/plat_sepolicy_genfs_"+genfs+".cil")
	return files, nil
}

// CompileArgs returns the arguments with which Android's init runs secilc.
func CompileArgs(files []string, output, discard string) []string {
	return append([]string{"-m", "-M", "true", "-G", "-N", "-c", PolicyVersion, "-o", output, "-f", discard}, files...)
}

func firstLine(root tree.Root, name string) (string, error) {
	text, err := root.ReadText(name)
	if err != nil {
		return "", err
	}
	line, _, _ := strings.Cut(text, "\n")
	if line = strings.TrimSpace(line); line == "" {
		return "", fmt.Errorf("%s is empty", name)
	}
	return line, nil
}
