package policyupdate

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/bundle/vet"
	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// versionFile gives the image's own policy a version, if it is not 0.
const versionFile = "/system/etc/security/policy_version"

// image is what the read-only partitions say about updates.
type image struct {
	release bool
	trust   bundle.Trust
	version uint64
	// id changes with the image's policy. An update replaces the policy of the
	// image that took it, and must not hide that of one flashed later.
	id string
	// contexts holds the device paths of the image's context files, by kind.
	contexts map[string][]string
}

// readImage must come before any update's context files are published.
func readImage(root tree.Root, log *klog.Logger) (*image, error) {
	img := &image{release: !root.Debuggable(), contexts: map[string][]string{}}
	img.trust.Unsigned = !img.release
	entries, _ := root.ReadDir(bundle.KeyDir)
	for _, e := range entries {
		name := bundle.KeyDir + "/" + e.Name()
		text, err := root.ReadText(name)
		if err != nil {
			log.Error(err)
		} else if key, err := bundle.ParsePublicKey(text); err != nil {
			log.Errorf("%s: %v", name, err)
		} else {
			img.trust.Keys = append(img.trust.Keys, key)
		}
	}
	var err error
	if img.version, err = readVersion(root); err != nil {
		return nil, err
	}

	choice, err := policyfiles.Choose(root)
	if err != nil {
		return nil, err
	}
	var files []string
	for _, kind := range vet.ContextKinds() {
		img.contexts[kind] = root.ContextFiles(kind)
		files = append(files, img.contexts[kind]...)
	}
	digest, err := choice.Digest(sha256.New(), root, files...)
	if err != nil {
		return nil, err
	}
	img.id = fmt.Sprintf("%x", digest)
	return img, nil
}

func readVersion(root tree.Root) (uint64, error) {
	text, err := root.ReadText(versionFile)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	for pos, line := range source.Lines(versionFile, text) {
		line, _, _ = strings.Cut(line, "#")
		if err := source.Stray(line); err != nil {
			return 0, fmt.Errorf("%s: %w", pos, err)
		}
		version, err := strconv.ParseUint(strings.TrimSpace(line), 10, 64)
		if err != nil {
			return 0, fmt.Errorf("%s: not a whole number", pos)
		}
		return version, nil
	}
	return 0, err
}
