package product

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/tomlfile"
	"github.com/seinit/seinit/pkg/source"
)

// The files in a product's folder.
const FileName, LockName = "seinit.toml", "seinit.lock"

// A File is a product's seinit.toml. Load makes its paths relative to the working folder.
type File struct {
	// Dir is the product's folder.
	Dir string `toml:"-"`

	Format    int      `toml:"format"`
	Name      string   `toml:"name"`
	Version   int64    `toml:"version"`
	Board     string   `toml:"board"`
	TestBoard string   `toml:"test_board"`
	Debian    string   `toml:"debian"`
	Overlays  []string `toml:"overlays"`
	Remove    []string `toml:"remove"`
	ADBKeys   []string `toml:"adb_keys"`
	Packages  []string `toml:"packages"`
	Modules   []string `toml:"modules"`
	Network   string   `toml:"network"`
	// Programs has, by device path, a Go package as the go command names it in Dir.
	Programs map[string]string `toml:"programs"`

	// Release is what --release adds.
	Release struct {
		AVBKey    string   `toml:"avb_key"`
		AVBSigner string   `toml:"avb_signer"`
		AB        bool     `toml:"ab"`
		TrustKeys []string `toml:"trust_keys"`
	} `toml:"release"`
	Updates struct {
		URL      string `toml:"url"`
		Interval string `toml:"interval"`
	} `toml:"updates"`

	text tomlfile.File
}

// ValidName reports whether a product may have that name, which goes into a property and into signed images.
func ValidName(name string) bool { return namePattern.MatchString(name) }

// NameRule says in words what ValidName asks.
const NameRule = "want up to 64 letters, digits and . _ -"

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// Load reads the seinit.toml in dir, which may also name the file itself.
func Load(dir string) (*File, error) {
	if filepath.Base(dir) == FileName {
		dir = filepath.Dir(dir)
	}
	f := &File{Dir: dir, text: tomlfile.File{Name: filepath.Join(dir, FileName)}}
	var err error
	if f.text.Text, err = source.ReadFile(f.text.Name); err != nil {
		return nil, err
	}
	defined, err := tomlfile.Decode(f.text, f)
	switch {
	case f.Format > 1, f.Format != 1 && err == nil: // a later format may well have other settings
		return nil, f.Errorf("format", "want format = 1; this seinit reads no other")
	case err != nil:
		return nil, err
	case defined.IsDefined("updates") && f.Updates.URL == "":
		return nil, f.Errorf("updates", "[updates] needs a url")
	case defined.IsDefined("version") && f.Version < 1:
		return nil, f.Errorf("version", "version: want a whole number from 1 up")
	case defined.IsDefined("name") && !ValidName(f.Name):
		return nil, f.Errorf("name", "name is %q; %s", f.Name, NameRule)
	}
	if err := cmp.Or(f.validate(), f.anchor()); err != nil {
		return nil, err
	}
	return f, nil
}

// Errorf blames the line that has word as a key or a value.
func (f *File) Errorf(word, format string, args ...any) error {
	return f.text.Errorf(word, format, args...)
}

func (f *File) validate() error {
	if f.Debian != "" && !slices.Contains(debian.Releases(), f.Debian) {
		return f.Errorf("debian", "debian is %q; want one of %s", f.Debian, strings.Join(debian.Releases(), ", "))
	}
	if problems := new(netconf.Config).Add("", f.Network); problems != nil {
		return f.Errorf("network", "network: %s", problems[0].Message)
	}
	if _, err := update.ParseURL(f.Updates.URL); err != nil && f.Updates.URL != "" {
		return f.Errorf("url", "url: %v", err)
	}
	if _, err := update.ParseInterval(f.Updates.Interval); err != nil && f.Updates.Interval != "" {
		return f.Errorf("interval", "interval: %v", err)
	}
	for _, name := range f.Packages {
		if !debian.ValidName(name) {
			return f.Errorf(name, "%q is not the name of a package", name)
		}
	}
	for _, to := range slices.Sorted(maps.Keys(f.Programs)) {
		if pkg := f.Programs[to]; to != path.Clean("/"+to) || pkg == "" || pkg[0] == '-' {
			return f.Errorf(to, `want a path on the device and a Go package, as in "/vendor/bin/mine" = "./cmd/mine"`)
		}
	}
	return nil
}

// anchor ties the paths to the file's folder. Only a release build needs the keys of [release] to exist.
func (f *File) anchor() error {
	at := func(name string) string {
		if name == "" || filepath.IsAbs(name) {
			return name
		}
		return filepath.Join(f.Dir, name)
	}
	for _, list := range [][]string{f.Overlays, f.ADBKeys} {
		for i, name := range list {
			list[i] = at(name)
			if _, err := os.Stat(list[i]); err != nil {
				return f.Errorf(name, "%v", err)
			}
		}
	}
	for _, name := range []*string{&f.Board, &f.TestBoard} {
		if *name == "" || slices.Contains(board.Names(), *name) {
			continue
		}
		if _, err := os.Stat(at(*name)); err != nil {
			return f.Errorf(*name, "no board %q: want one of %s, or a folder with a board.toml", *name, strings.Join(board.Names(), ", "))
		}
		if *name = at(*name); !strings.Contains(*name, "/") { // or it might be taken for a built-in one
			*name = "./" + *name
		}
	}
	r := &f.Release
	for i, name := range r.TrustKeys {
		r.TrustKeys[i] = at(name)
	}
	if r.AVBKey = at(r.AVBKey); strings.Contains(r.AVBSigner, "/") { // otherwise it is found on the PATH
		var err error
		if r.AVBSigner, err = filepath.Abs(at(r.AVBSigner)); err != nil {
			return fmt.Errorf("avb_signer: %w", err)
		}
	}
	return nil
}

// Use fills in from f what the options leave open. Their lists come after the
// file's. An image for trying out is of the test_board.
func (o *Options) Use(f *File, tryingOut bool) {
	o.Product = f
	if tryingOut {
		o.Board = cmp.Or(o.Board, f.TestBoard)
	}
	o.Board, o.Debian, o.Version = cmp.Or(o.Board, f.Board), cmp.Or(o.Debian, f.Debian), cmp.Or(o.Version, uint64(f.Version))
	o.Overlays, o.ADBKeys, o.Remove = slices.Concat(f.Overlays, o.Overlays), slices.Concat(f.ADBKeys, o.ADBKeys), slices.Concat(f.Remove, o.Remove)
	o.useRelease()
}

func (o *Options) useRelease() {
	if o.Product == nil || !o.Release {
		return
	}
	r := o.Product.Release
	if o.TrustKeys == nil {
		o.TrustKeys = r.TrustKeys
	}
	if o.AB = o.AB || r.AB; o.AVBKey == "" {
		o.AVBKey, o.AVBSigner = r.AVBKey, cmp.Or(o.AVBSigner, r.AVBSigner)
	}
}

// Name returns the product's name, or "".
func (o *Options) Name() string {
	if o.Product == nil {
		return ""
	}
	return o.Product.Name
}
