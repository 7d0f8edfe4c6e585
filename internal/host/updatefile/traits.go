package updatefile

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/format/traits"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/pkg/tree"
)

// Properties returns what the vbmeta of an image says of it. They
// are read off its finished files, so that no overlay can belie them.
// updateKeys are in AVB's form, and none means the boot key. pinned says that the loader holds that one.
func Properties(root tree.Root, board string, updateKeys [][]byte, pinned bool) []avb.Property {
	values := map[string]string{}
	get := func(name string) string { return values[name] }
	settings, _ := (&propfile.Loader{Root: root}).Boot() // seinit check reports their faults
	for _, s := range settings {
		values[s.Name] = s.Value
	}
	keys, _ := root.ReadText(adb.KeysFile)
	hasADB := keys != "" && root.Exists("/system/bin/adbd")
	port, _ := adb.TCPPort(get, root.Debuggable())
	has := map[traits.Trait]bool{
		traits.Release: !root.Debuggable(), traits.Updater: root.Exists("/system/bin/ota"), traits.ADB: hasADB, traits.ADBOverTCP: hasADB && port > 0,
		traits.Network: get(netconf.ConfiguredProperty) == "1", traits.Certificates: root.Exists("/system/etc/ssl/certs/ca-certificates.crt"),
		traits.Server: get(update.URLProperty) != "", traits.OwnKeys: updateKeys != nil, traits.Encryption: get(factory.KeyProgramProperty) != "",
	}
	var set traits.Set
	for _, t := range traits.All() {
		if has[t] {
			set = append(set, t)
		}
	}
	properties := []avb.Property{{Name: update.BoardProperty, Value: board}, set.Property()}
	var ids []string
	for _, key := range updateKeys {
		ids = append(ids, update.KeyID(key))
	}
	properties = append(properties,
		avb.Property{Name: update.ProductProperty, Value: get(bundle.ProductProperty)},
		avb.Property{Name: update.KeysProperty, Value: strings.Join(ids, " ")},
		avb.Property{Name: update.PinnedProperty, Value: map[bool]string{true: "1"}[pinned]})
	return slices.DeleteFunc(properties, func(p avb.Property) bool { return p.Value == "" })
}

// Traits returns those of the slot's image.
func (s *Slot) Traits() (traits.Set, error) { return traits.Of(s.VBMeta, s.file) }

// mayReplace is the check that a device running base would make.
func (s *Slot) mayReplace(base *Slot, signer crypto.Signer, allowed traits.Set) error {
	key, err := avb.EncodeKey(signer.Public())
	if err != nil {
		return err
	}
	if trusted := update.Trusted(base.VBMeta); !slices.Contains(trusted, update.KeyID(key)) {
		return fmt.Errorf("%w (is --sign-key missing?)", update.WrongKeyError{Signer: update.KeyID(key), Trusted: trusted})
	}
	if err := update.Follows(s.VBMeta, base.VBMeta); err != nil {
		return err
	}
	old, err := base.Traits()
	if err != nil {
		return err
	}
	now, err := s.Traits()
	if err != nil {
		return err
	}
	if _, recorded := traits.Recorded(base.VBMeta); !recorded {
		if !bytes.Equal(s.Key, base.Key) {
			return errors.New("that release cannot change its boot key: first give it an update that keeps --avb-key")
		}
		now = append(now, traits.ADBOverTCP) // such a device goes on listening: see `ota inherit`
	}
	return now.MayReplace(old, allowed)
}
