package debian

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/internal/host/hosttool"
)

// apt runs the host's apt on a state of our own, which needs no root and
// leaves the host's packages alone.
type apt struct {
	dir, arch string
	release   string
	sources   string // a sources file, or empty for the release's own
	updateLog string // the warnings of an update, which explain later failures
	partial   bool   // the update did not get every list
	updated   bool
	progress  func(format string, args ...any)
}

// The host's hooks and extra indexes are for the host's own state.
const aptConfig = `#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
#clear APT::Architectures;
#clear APT::Default-Release;
#clear Acquire::IndexTargets::deb::DEP-11;
#clear Acquire::IndexTargets::deb::DEP-11-icons-small;
#clear Acquire::IndexTargets::deb::DEP-11-icons;
#clear Acquire::IndexTargets::deb::CNF;
#clear Acquire::IndexTargets::deb::Contents-deb;
Acquire::Languages "none";
Acquire::Retries "3";
Dir::Cache::pkgcache "pkgcache.bin";
`

func (a *apt) prepare() error {
	for _, dir := range []string{"lists/partial", "cache/archives/partial", "empty"} {
		if err := os.MkdirAll(filepath.Join(a.dir, dir), 0o755); err != nil {
			return err
		}
	}
	files := map[string]string{"status": "", "apt.conf": aptConfig}
	if a.sources == "" {
		list, err := sourcesOf(a.release, os.DirFS(templates))
		if err != nil {
			return err
		}
		files["sources.list"] = list
	}
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(a.dir, name), []byte(text), 0o644); err != nil {
			return err
		}
	}
	return nil
}

func (a *apt) run(ctx context.Context, workDir, program string, args ...string) (stdout, stderr string, err error) {
	options := []string{
		"APT::Architecture=" + a.arch, "APT::Architectures::=" + a.arch,
		"Dir::State=" + a.dir, "Dir::State::Lists=" + a.dir + "/lists", "Dir::State::status=" + a.dir + "/status",
		"Dir::Cache=" + a.dir + "/cache",
		"Dir::Etc::SourceList=" + cmp.Or(a.sources, a.dir+"/sources.list"), "Dir::Etc::SourceParts=" + a.dir + "/empty",
		"Dir::Etc::Preferences=/dev/null", "Dir::Etc::PreferencesParts=" + a.dir + "/empty",
	}
	all := []string{"-q", "-c", filepath.Join(a.dir, "apt.conf")}
	for _, o := range options {
		all = append(all, "-o", o)
	}
	cmd := hosttool.Command(ctx, program, append(all, args...)...)
	cmd.Dir = workDir
	return hosttool.Output(ctx, cmd)
}

// update fetches the package lists, once. A failure is only remembered, since
// the source that failed may be one that we do not need.
func (a *apt) update(ctx context.Context) error {
	if a.updated {
		return nil
	}
	a.progress("Fetching Debian's package lists for %s", a.arch)
	if _, err := hosttool.Find("apt-get"); err != nil {
		return err
	}
	if err := a.prepare(); err != nil {
		return err
	}
	_, log, err := a.run(ctx, a.dir, "apt-get", "update", "--error-on=any")
	a.updateLog, a.partial, a.updated = log, err != nil, true
	return ctx.Err()
}

var errFetch = errors.New("cannot fetch")

// An UnknownError is for the name of a package that apt's sources lack.
type UnknownError struct{ Name, arch, log string }

func (e *UnknownError) Error() string {
	return strings.TrimSpace(fmt.Sprintf("apt's sources have no package %s for %s\n%s", e.Name, e.arch, e.log))
}

// show returns the newest version of each of the named packages.
func (a *apt) show(ctx context.Context, names []string) (map[string]Package, error) {
	if a.partial && a.sources == "" {
		// Versions that were chosen now might lack their security updates.
		return nil, fmt.Errorf("cannot fetch all the package lists of Debian %s; to use a mirror, name a sources.list in $SEINIT_APT_SOURCES\n%s",
			a.release, strings.TrimSpace(a.updateLog))
	}
	// apt-cache fails only if it knows none of the names, so look at each.
	out, stderr, _ := a.run(ctx, a.dir, "apt-cache", append([]string{"show", "--no-all-versions", "--"}, names...)...)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	found := map[string]Package{}
	for record := range strings.SplitSeq(out, "\n\n") {
		if p := parseRecord(record); p.Name != "" {
			found[p.Name] = p
		}
	}
	for _, name := range names {
		p, ok := found[name]
		if !ok {
			return nil, &UnknownError{name, a.arch, a.updateLog + stderr}
		}
		if err := p.validate(); err != nil {
			return nil, fmt.Errorf("apt's record of %s: %w", name, err)
		}
	}
	return found, nil
}

func parseRecord(record string) Package {
	fields := map[string]string{}
	for line := range strings.Lines(record) {
		key, value, _ := strings.Cut(line, ":")
		fields[key] = strings.TrimSpace(value)
	}
	p := Package{Name: fields["Package"], Version: fields["Version"], SHA256: fields["SHA256"]}
	for dep := range strings.SplitSeq(fields["Pre-Depends"]+","+fields["Depends"], ",") {
		name := strings.TrimSpace(dep)
		if i := strings.IndexAny(name, " :(|"); i >= 0 {
			name = name[:i]
		}
		if strings.HasPrefix(strings.TrimPrefix(name, "android-"), "lib") || strings.HasPrefix(name, "zlib") || kernelPart.MatchString(name) {
			p.Needs = append(p.Needs, name)
		}
	}
	if strings.HasPrefix(p.Name, "linux-binary-") {
		p.Needs = append(p.Needs, "linux-modules-"+kernelPart.ReplaceAllString(p.Name, "$1"))
	}
	return p
}

// download fetches p, checks its hash and unpacks it into dir.
func (a *apt) download(ctx context.Context, p Package, dir string, withScripts bool) error {
	tmp, err := os.MkdirTemp(filepath.Dir(dir), "download-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(tmp)
	if _, _, err := a.run(ctx, tmp, "apt-get", "download", p.Name+"="+p.Version); err != nil {
		return fmt.Errorf("%w %s %s: %w\n%s", errFetch, p.Name, p.Version, err, strings.TrimSpace(a.updateLog))
	}
	files, err := os.ReadDir(tmp)
	if err != nil || len(files) != 1 {
		return errors.Join(fmt.Errorf("fetch %s: apt-get left %d files, not one", p.Name, len(files)), err)
	}
	deb := filepath.Join(tmp, files[0].Name())
	data, err := os.ReadFile(deb)
	if err != nil {
		return err
	}
	if sum := sha256.Sum256(data); hex.EncodeToString(sum[:]) != p.SHA256 {
		return fmt.Errorf("%s %s has SHA-256 %x, not the recorded %s", p.Name, p.Version, sum, p.SHA256)
	}
	if withScripts {
		_, err := hosttool.Run(ctx, "dpkg-deb", "--raw-extract", deb, dir)
		return err
	}
	return Unpack(ctx, deb, dir)
}

// Unpack extracts the files of a .deb into dir.
func Unpack(ctx context.Context, deb, dir string) error {
	_, err := hosttool.Run(ctx, "dpkg-deb", "--extract", deb, dir)
	return err
}
