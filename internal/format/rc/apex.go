package rc

import (
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/release"
)

// LoadAPEX reads the rc files of an APEX, unless it has been read and not unloaded.
// They may define services and, in a vendor's APEX since Android 14, actions.
func (l *Loader) LoadAPEX(name string, files []string, vendor bool) {
	if slices.Contains(l.apexes, name) {
		return
	}
	l.apexes, l.apex = append(l.apexes, name), &apexRights{vendor: vendor && l.Profile.Has(release.VendorAPEXActions)}
	defer func() { l.apex = nil }()
	for _, file := range files {
		l.Load(file)
	}
}

// apexRights is what the APEX that is being read may do.
type apexRights struct{ vendor bool }

func (a *apexRights) admit(keyword string) error {
	switch {
	case a == nil:
	case keyword == "import":
		return faultf("syntax", "an APEX's rc file cannot import another")
	case keyword == "on" && !a.vendor:
		return faultf("syntax", "only a vendor's APEX may have actions, and only since Android 14")
	}
	return nil
}

// Unload forgets what an APEX has defined, and returns it.
func (l *Loader) Unload(name string) (services []*Service, actions []*Action) {
	dir := l.Root.Path("/apex/"+name) + "/"
	l.apexes = slices.DeleteFunc(l.apexes, func(other string) bool { return other == name })
	l.Services = slices.DeleteFunc(l.Services, func(s *Service) bool {
		if !strings.HasPrefix(s.File, dir) {
			return false
		}
		delete(l.byName, s.Name)
		for _, name := range s.Interfaces {
			delete(l.byInterface, name)
		}
		services = append(services, s)
		return true
	})
	l.Actions = slices.DeleteFunc(l.Actions, func(a *Action) bool {
		if !strings.HasPrefix(a.File, dir) {
			return false
		}
		actions = append(actions, a)
		return true
	})
	return services, actions
}
