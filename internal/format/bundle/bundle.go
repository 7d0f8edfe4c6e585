// Package bundle is the format of a policy update: a binary policy, its context
// files, a manifest of their hashes, and an Ed25519 signature of the manifest.
package bundle

import (
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// The files that have a fixed name.
const (
	Policy    = "sepolicy"
	Manifest  = "manifest"
	Signature = "manifest.sig"
)

// KeyDir holds the public keys that an image trusts.
const KeyDir = "/system/etc/security/policy_keys"

// The limits. A phone's policy takes about 1 MiB, and has a dozen context files.
const (
	MaxSize     = 32 << 20 // of the policy and the context files together
	MaxFiles    = 64
	maxName     = 64
	maxManifest = 16 << 10
)

// header also keeps a signature from meaning anything outside this format.
const header = "seinit-policy-bundle 1"

// A Bundle is an update that is whole, and held in memory.
type Bundle struct {
	Version uint64
	// Files holds the policy and the context files.
	Files map[string][]byte

	manifest, signature []byte
}

// New makes an unsigned bundle.
func New(version uint64, files map[string][]byte) (*Bundle, error) {
	b := &Bundle{Version: version, Files: files, manifest: fmt.Appendf(nil, "%s\nversion %d\n", header, version)}
	size := 0
	for _, name := range slices.Sorted(maps.Keys(files)) {
		size += len(files[name])
		b.manifest = fmt.Appendf(b.manifest, "%x  %s\n", sha256.Sum256(files[name]), name)
	}
	if size > MaxSize {
		return nil, errTooLarge()
	}
	if _, _, err := parseManifest(string(b.manifest)); err != nil {
		return nil, err
	}
	return b, nil
}

func errTooLarge() error { return fmt.Errorf("larger than the limit of %d MiB", MaxSize>>20) }

// Sign signs the manifest, and through it every file.
func (b *Bundle) Sign(key ed25519.PrivateKey) { b.signature = ed25519.Sign(key, b.manifest) }

// ID is the same for two bundles with the same version and files.
func (b *Bundle) ID() [sha256.Size]byte { return sha256.Sum256(b.manifest) }

// Contents returns all that a bundle's folder holds.
func (b *Bundle) Contents() Memory {
	all := maps.Clone(b.Files)
	all[Manifest] = b.manifest
	if b.signature != nil {
		all[Signature] = b.signature
	}
	return all
}

// A Folder is where a bundle is read from.
type Folder interface {
	// Names lists the files.
	Names() ([]string, error)
	// Read returns a file, or its first limit+1 bytes if it is longer than limit.
	Read(name string, limit int) ([]byte, error)
}

// Memory is a Folder of files by name.
type Memory map[string][]byte

// Names implements Folder.
func (m Memory) Names() ([]string, error) { return slices.Sorted(maps.Keys(m)), nil }

// Read implements Folder.
func (m Memory) Read(name string, limit int) ([]byte, error) {
	data, ok := m[name]
	if !ok {
		return nil, fs.ErrNotExist
	}
	return data[:min(len(data), limit+1)], nil
}

// Trust says whose bundles are taken.
type Trust struct {
	Keys []ed25519.PublicKey
	// Unsigned also admits a bundle with no signature, or with no manifest.
	Unsigned bool
}

// Read reads each file once and checks that copy, so that a folder that changes
// meanwhile can fail the check but cannot slip anything past it. Nothing is
// parsed before its signature has been checked.
func Read(from Folder, trust Trust) (*Bundle, error) {
	manifest, err := from.Read(Manifest, maxManifest)
	switch {
	case errors.Is(err, fs.ErrNotExist) && trust.Unsigned:
		return readLoose(from)
	case errors.Is(err, fs.ErrNotExist):
		return nil, errors.New("unsigned: there is no manifest; a release image takes only a signed bundle")
	case err != nil:
		return nil, fmt.Errorf("%s: %w", Manifest, err)
	case len(manifest) > maxManifest:
		return nil, fmt.Errorf("%s: larger than the limit of %d KiB", Manifest, maxManifest>>10)
	}
	b := &Bundle{manifest: manifest, Files: map[string][]byte{}}
	if b.signature, err = verify(from, manifest, trust); err != nil {
		return nil, err
	}
	var entries []entry
	if b.Version, entries, err = parseManifest(string(manifest)); err != nil {
		return nil, err
	}
	room := MaxSize
	for _, e := range entries {
		data, err := readWithin(from, e.name, &room)
		if err != nil {
			return nil, err
		}
		if fmt.Sprintf("%x", sha256.Sum256(data)) != e.hash {
			return nil, fmt.Errorf("%s does not match the manifest: it is cut short or changed", e.name)
		}
		b.Files[e.name] = data
	}
	return b, nil
}

func verify(from Folder, manifest []byte, trust Trust) (signature []byte, err error) {
	signature, err = from.Read(Signature, ed25519.SignatureSize)
	switch {
	case errors.Is(err, fs.ErrNotExist) && trust.Unsigned:
		return nil, nil
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("unsigned: there is no %s; a release image takes only a signed bundle", Signature)
	case err != nil:
		return nil, fmt.Errorf("%s: %w", Signature, err)
	case len(trust.Keys) == 0 && trust.Unsigned:
		return nil, nil
	case len(trust.Keys) == 0:
		return nil, errors.New("the image trusts no key, so it takes no update")
	case len(signature) != ed25519.SignatureSize:
		return nil, fmt.Errorf("bad signature: %s is not %d bytes long", Signature, ed25519.SignatureSize)
	}
	for _, key := range trust.Keys {
		if ed25519.Verify(key, manifest, signature) {
			return signature, nil
		}
	}
	return nil, errors.New("bad signature: the manifest was changed, or the image does not trust the key")
}

// readLoose reads a folder that was filled by hand, as Android 4.3 expected.
func readLoose(from Folder) (*Bundle, error) {
	names, err := from.Names()
	if err != nil {
		return nil, err
	}
	if slices.Contains(names, Signature) {
		return nil, fmt.Errorf("partial: there is %s but no %s", Signature, Manifest)
	}
	files, room := map[string][]byte{}, MaxSize
	for _, name := range names {
		if !isMember(name) {
			continue
		}
		if files[name], err = readWithin(from, name, &room); err != nil {
			return nil, err
		}
	}
	return New(0, files)
}

func readWithin(from Folder, name string, room *int) ([]byte, error) {
	data, err := from.Read(name, *room)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("partial: %s is missing", name)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if *room -= len(data); *room < 0 {
		return nil, errTooLarge()
	}
	return data, nil
}

type entry struct{ hash, name string }

func parseManifest(text string) (version uint64, entries []entry, err error) {
	lines := strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	if lines[0] != header {
		return 0, nil, fmt.Errorf("%s:1: the format is not %q", Manifest, header)
	}
	if len(lines) < 2 || !strings.HasPrefix(lines[1], "version ") {
		return 0, nil, fmt.Errorf("%s:2: expected \"version NUMBER\"", Manifest)
	}
	if version, err = strconv.ParseUint(strings.TrimPrefix(lines[1], "version "), 10, 64); err != nil {
		return 0, nil, fmt.Errorf("%s:2: the version is not a whole number", Manifest)
	}
	if len(lines)-2 > MaxFiles {
		return 0, nil, fmt.Errorf("more than the limit of %d files", MaxFiles)
	}
	listed := map[string]bool{}
	for i, line := range lines[2:] {
		hash, name, _ := strings.Cut(line, "  ")
		switch {
		case len(hash) != 2*sha256.Size:
			return 0, nil, fmt.Errorf("%s:%d: expected a SHA-256 hash, two spaces and a name", Manifest, i+3)
		case !isMember(name):
			return 0, nil, fmt.Errorf("%s:%d: %.64q is neither the policy nor a context file", Manifest, i+3, name)
		case listed[name]:
			return 0, nil, fmt.Errorf("%s:%d: %s is listed twice", Manifest, i+3, name)
		}
		listed[name] = true
		entries = append(entries, entry{hash, name})
	}
	if !listed[Policy] {
		return 0, nil, fmt.Errorf("partial: %s is missing", Policy)
	}
	return version, entries, nil
}

// isMember reports whether a bundle can carry a file of that name. None leads out of a folder.
func isMember(name string) bool {
	stem, isXML := strings.CutSuffix(name, "mac_permissions.xml")
	return len(name) <= maxName && strings.Trim(stem, "abcdefghijklmnopqrstuvwxyz0123456789_") == "" &&
		(isXML || name == Policy || strings.HasSuffix(name, "_contexts"))
}
