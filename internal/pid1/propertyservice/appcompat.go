package propertyservice

import (
	"errors"
	"strings"

	"github.com/seinit/seinit/internal/format/property/store"
	"github.com/seinit/seinit/internal/format/property/trie"
	"github.com/seinit/seinit/internal/format/release"
)

// Since Android 14, zygote can show an app a second set of areas. They hold the same
// properties, but for each NAME that has a ro.appcompat_override.NAME to take its place.
const (
	overrideDir    = store.Dir + "/appcompat_override"
	overridePrefix = "ro.appcompat_override."
)

// createOverrides makes that set, on a tree of Android's that is new enough.
func (s *Service) createOverrides(options store.Options, index *trie.Index, boot values) (err error) {
	if !s.loader.Profile.Has(release.AppCompatAreas) {
		return nil
	}
	shown := make(values, len(boot))
	for name, value := range boot {
		if target, overrides := strings.CutPrefix(name, overridePrefix); overrides {
			shown[target] = value
		} else if _, overridden := boot[overridePrefix+name]; !overridden {
			shown[name] = value
		}
	}
	options.Dir = s.config.Root.Path(overrideDir)
	s.overrides, err = store.Create(options, index, shown)
	return err
}

// mirror follows a set. The caller holds s.order.
func (s *Service) mirror(name, value string) {
	if s.overrides == nil {
		return
	}
	target, overrides := strings.CutPrefix(name, overridePrefix)
	if _, overridden := s.store.Get(overridePrefix + name); overridden && !overrides {
		return
	}
	if err := s.overrides.Override(target, value); err != nil && !errors.Is(err, store.ErrReadOnly) {
		s.log.Errorf("apps in compatibility mode do not see %s: %v", name, err)
	}
}
