// Package lent reads the policy and the rc file that an emulator lends to a boot
// in its device tree, so that a test can have root without a change to the disk.
// It gives nobody new power: whoever writes the device tree also chooses the
// ramdisk, and with it init. The kernel's command line cannot reach it.
package lent

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io/fs"
	"os"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/pkg/tree"
)

// The node, a child of the root, and its properties.
const (
	Node = "seinit,lent"
	// Policy is a binary policy, and Replaces the Digest of the one that it was made from.
	Policy, Replaces = "policy", "replaces"
	RC               = "rc"
)

// RCFile is where the first stage leaves RC for the second.
const RCFile = "/dev/lent.rc"

// Digest identifies the policy that a tree boots with.
func Digest(root tree.Root, c policyfiles.Choice) ([]byte, error) {
	return c.Digest(sha256.New(), root)
}

// Take returns the name of the file with the lent policy, or "" if there is none, and writes RCFile.
func Take(c policyfiles.Choice) (policy string, err error) {
	const dir = "/sys/firmware/devicetree/base/" + Node + "/"
	replaces, err := os.ReadFile(dir + Replaces)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	own, digestErr := Digest(tree.Device(), c)
	rc, rcErr := os.ReadFile(dir + RC)
	if err := errors.Join(err, digestErr, rcErr); err != nil {
		return "", err
	}
	if !bytes.Equal(own, replaces) {
		return "", errors.New("it was made from another policy than this system's")
	}
	return dir + Policy, os.WriteFile(RCFile, rc, 0o600)
}
