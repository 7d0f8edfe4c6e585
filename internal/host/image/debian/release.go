package debian

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strings"
)

// Default is the release that an image is made of unless it names another.
const Default = "trixie"

// A release is known in a lock by its C library, which every image has, and
// whose upstream version Debian keeps for as long as the release lives.
type release struct{ name, glibc string }

func releases() []release { return []release{{"trixie", "2.41"}, {"bookworm", "2.36"}} }

// Releases returns the names of the supported releases, newest first.
func Releases() (names []string) {
	for _, r := range releases() {
		names = append(names, r.name)
	}
	return names
}

// Release names the release that the packages are of, or is empty if that is no supported one.
func (l Lock) Release() string {
	for _, r := range releases() {
		if strings.HasPrefix(l.Packages["libc6"].Version, r.glibc+"-") {
			return r.name
		}
	}
	return ""
}

func checkRelease(name string) error {
	if name != "" && !slices.Contains(Releases(), name) {
		return fmt.Errorf("%q is not a supported release of Debian: want one of %s", name, strings.Join(Releases(), ", "))
	}
	return nil
}

// agree refuses packages from origin that are not of the release that was asked for.
func (l Lock) agree(asked, origin string) error {
	if libc, ok := l.Packages["libc6"]; ok && asked != "" && l.Release() != asked {
		return fmt.Errorf("the image is to be of Debian %s, but %s gives the packages of another release (libc6 %s)", asked, origin, libc.Version)
	}
	return nil
}

// templates is where python-apt keeps the address of each distribution's archive.
const templates = "/usr/share/python-apt/templates"

// sourcesOf returns a sources.list of a release with its updates. It owes nothing to the host's
// own sources, which may be of any release or distribution, and may lack the security updates.
func sourcesOf(release string, templates fs.FS) (string, error) {
	var template []byte
	if names, _ := fs.Glob(templates, "[Dd]ebian.info"); len(names) > 0 {
		template, _ = fs.ReadFile(templates, names[0])
	}
	m := regexp.MustCompile(`(?m)^BaseURI:\s*https?://(\S+/debian)/?\s*$`).FindSubmatch(template)
	if m == nil {
		return "", errors.New("this host does not know Debian's address: " +
			"sudo apt-get install debian-archive-keyring python-apt-common, or name a sources.list in $SEINIT_APT_SOURCES")
	}
	// apt checks signatures, so plain HTTP is safe. It needs no certificates, and passes caching proxies.
	const line = "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] http://%s%s %s%s main non-free-firmware\n"
	return fmt.Sprintf(line, m[1], "", release, "") + fmt.Sprintf(line, m[1], "", release, "-updates") +
		fmt.Sprintf(line, m[1], "-security", release, "-security"), nil
}
