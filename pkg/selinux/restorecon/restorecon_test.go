package restorecon

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/label"
)

const rules = `/data(/.*)?  u:r:data
/data/a(/.*)?  u:r:a
/data/a/.*  -l  u:r:link
/data/a/keep  <<none>>
/secret(/.*)?  u:r:secret
/sys/power/state  u:r:power
`

// A rig is a folder that stands for "/". On a host without SELinux a label is
// an attribute like any other, which takes privilege to write.
type rig struct {
	*testing.T
	root  string
	rules string
}

func newRig(t *testing.T, files map[string]string) *rig {
	r := &rig{t, texttest.Dir(t, files), rules}
	if _, err := selinux.Enforcing(); err == nil || selinux.SetFileLabel(r.root, "u:r:root") != nil {
		t.Skip("labels cannot be set freely here; the guest tests cover restorecon")
	}
	return r
}

// needDigests is for a kernel that lets a file's owner label it.
func (r *rig) needDigests() {
	if err := unix.Setxattr(r.TempDir(), digestAttr, []byte{0}, 0); errors.Is(err, unix.EPERM) {
		r.Skip("writing a digest takes CAP_SYS_ADMIN")
	}
}

// try returns the paths that changed.
func (r *rig) try(name string, opts Options) (string, error) {
	r.Helper()
	labels, problems := label.Parse(label.Source{Text: r.rules})
	if problems != nil {
		r.Fatal(problems)
	}
	var changed []string
	also := opts.Changed
	opts.Changed = func(path, from, to string) {
		if changed = append(changed, path); also != nil {
			also(path, from, to)
		}
	}
	err := (&walk{Options: opts, labels: labels}).start(r.root+name, r.root)
	slices.Sort(changed)
	return strings.Join(changed, " "), err
}

func (r *rig) changes(name string, opts Options, want string) {
	r.Helper()
	if got, err := r.try(name, opts); got != want || err != nil {
		r.Errorf("%s: changed %q, want %q; %v", name, got, want, err)
	}
}

func (r *rig) has(name, want string) {
	r.Helper()
	if got, _ := selinux.FileLabel(r.root + name); got != want {
		r.Errorf("%s has the label %q, want %q", name, got, want)
	}
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) spoil(name string) { r.must(selinux.SetFileLabel(r.root+name, "u:r:wrong")) }

var recursive = Options{Recursive: true}

func TestLabels(t *testing.T) {
	r := newRig(t, map[string]string{"data/a/f": "", "data/a/keep": "", "data/a/l": "-> ../../secret", "secret/key": ""})
	r.changes("/data", Options{Recursive: true, DryRun: true}, "/data /data/a /data/a/f /data/a/l")
	r.has("/data/a/f", "")
	r.changes("/data/a/", Options{}, "/data/a")
	r.changes("/data/a/l/", recursive, "/data/a/l")
	r.changes("/data/a/..", recursive, "/data /data/a/f")
	r.changes("/data", Options{Recursive: true, Force: true}, "")
	r.has("/data/a/l", "u:r:link")
	r.has("/data/a/keep", "")
	r.has("/secret", "")
	// A file gets the label of the place where it is, by whichever way it was reached.
	r.changes("/data/a/l/key", Options{}, "/secret/key")
	r.has("/secret/key", "u:r:secret")
	if _, err := r.try("/data/absent", recursive); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestUsersProfilesKeepTheirCategories(t *testing.T) {
	const cur, vold = "/data/misc/profiles/cur", "u:object_r:profile:s0:c512,c768"
	r := newRig(t, map[string]string{cur + "/0/app/f": "", cur + "/10/f": ""})
	r.must(errors.Join(selinux.SetFileLabel(r.root+cur+"/0", vold), selinux.SetFileLabel(r.root+cur+"/0/app", vold)))
	r.changes(cur, recursive, strings.ReplaceAll("@ @/0/app @/0/app/f @/10 @/10/f", "@", cur))
	r.has(cur+"/0", vold)
	r.changes(cur, Options{Recursive: true, AppData: true, Force: true}, cur+"/0")
}

func TestSymlinkSwappedIn(t *testing.T) {
	// The swap comes just before the folder is opened, and then while it is being walked.
	for _, moment := range []string{"/data/a", "/data/a/"} {
		r := newRig(t, map[string]string{"data/a/x": "", "data/a/y": "", "secret/x": "", "secret/y": ""})
		swapped := false
		_, _ = r.try("/data", Options{Recursive: true, Changed: func(path, _, _ string) {
			if !swapped && strings.HasPrefix(path, moment) {
				swapped = true
				r.must(os.Rename(r.root+"/data/a", r.root+"/aside"))
				r.must(os.Symlink("../secret", r.root+"/data/a"))
			}
		}})
		if !swapped {
			t.Error("nothing was swapped")
		}
		r.has("/secret/x", "")
		r.has("/secret/y", "")
	}
}

func TestDigest(t *testing.T) {
	r := newRig(t, map[string]string{"data/a/f": "", "data/b/f": ""})
	r.needDigests()
	r.changes("/data", recursive, "/data /data/a /data/a/f /data/b /data/b/f")
	r.spoil("/data/a/f")
	r.spoil("/data/b/f")
	r.changes("/data", recursive, "")
	r.rules += "/vendor u:r:elsewhere\n"
	r.changes("/data", recursive, "")
	r.rules += "/data/b/f u:r:new\n"
	r.changes("/data", recursive, "/data/b/f")
	r.changes("/data", Options{Recursive: true, Force: true}, "/data/a/f")

	r.must(os.Rename(r.root+"/data/a", r.root+"/data/c"))
	r.changes("/data/c", recursive, "/data/c /data/c/f")
}

func TestWalkCutShortLeavesNoDigest(t *testing.T) {
	r := newRig(t, map[string]string{"data/b/f": ""})
	r.needDigests()
	r.changes("/data", recursive, "/data /data/b /data/b/f")
	r.rules += "/data/b/f u:r:new\n"
	func() {
		defer func() { _ = recover() }()
		_, _ = r.try("/data", Options{Recursive: true, Changed: func(_, _, _ string) { panic("power cut") }})
	}()
	r.has("/data/b/f", "u:r:new")
	r.rules = rules
	r.changes("/data", recursive, "/data/b/f")
}

func TestFailureDoesNotEndTheWalk(t *testing.T) {
	r := newRig(t, map[string]string{"data/a/1": "", "data/a/2": "", "data/a/3": ""})
	r.rules += "/data/a/2 u:r:" + strings.Repeat("x", 1<<17) + "\n" // more than an attribute holds
	for _, want := range []string{"/data /data/a /data/a/1 /data/a/3", ""} {
		if got, err := r.try("/data", recursive); got != want || !errors.Is(err, unix.E2BIG) || !strings.Contains(err.Error(), "/data/a/2") {
			t.Errorf("changed %q; %.80v", got, err)
		}
	}
}

func TestSkipsWhatNoRuleReaches(t *testing.T) {
	// Nothing says so if a folder is passed over, but this one is too deep to be entered without an error.
	deep := strings.Repeat("d/", maxDepth+1) + "f"
	r := newRig(t, map[string]string{"sys/power/state": "", "sys/" + deep: "", "data/" + deep: ""})
	r.changes("/sys", recursive, "/sys/power/state")
	if _, err := r.try("/data", recursive); err == nil || !strings.Contains(err.Error(), "limit of 256") {
		t.Errorf("got %v", err)
	}
}

func TestUsersFolders(t *testing.T) {
	r := newRig(t, map[string]string{"data/misc_ce/0/f": "", "data/data/p/f": "", "data/user/10/p/d/f": ""})
	var asked []AppFile
	opts := Options{Recursive: true, SkipCE: true, App: func(f AppFile) (string, error) {
		asked = append(asked, f)
		return "u:r:app", nil
	}}
	r.changes("/data", opts, "/data /data/data /data/misc_ce /data/misc_ce/0 /data/user /data/user/10")
	opts.SkipCE = false
	r.changes("/data", opts, "/data/misc_ce/0/f")
	opts.AppData = true
	r.changes("/data", opts, "/data/data/p /data/data/p/f /data/user/10/p /data/user/10/p/d /data/user/10/p/d/f")
	if want := (AppFile{"p", 10, "/data/user/10/p", "d/f"}); !slices.Contains(asked, want) {
		t.Errorf("%v is not among %v", want, asked)
	}
	r.spoil("/data/data/p/f")
	r.changes("/data", opts, "/data/data/p/f")
	if changed, err := r.try("/data/data/p", recursive); changed != "" || err == nil {
		t.Errorf("without App: changed %q; %v", changed, err)
	}
}

func TestParseArgs(t *testing.T) {
	o, paths, err := ParseArgs([]string{"--recursive", "--skip-ce", "--cross-filesystems", "--force", "--data-data", "/a", "/b"})
	if !o.Recursive || !o.SkipCE || !o.CrossFilesystems || !o.Force || !o.AppData || len(paths) != 2 || err != nil {
		t.Errorf("got %+v, %v, %v", o, paths, err)
	}
	for _, args := range [][]string{{"/a", "--force"}, {"--deep", "/a"}} {
		if _, _, err := ParseArgs(args); err == nil {
			t.Errorf("%v was accepted", args)
		}
	}
}

func TestInSysAFileFollowsItsFolderUnasked(t *testing.T) {
	r := newRig(t, map[string]string{"f": ""})
	w, in := &walk{fixed: true}, folder{prefix: r.root + "/", given: "u:r:a"}
	// The second time, a file that was asked would be left alone.
	for range 2 {
		if !w.relabel(file{in: in, name: "f"}, "u:r:a") {
			t.Errorf("the label was not set: %v", w.errs)
		}
		r.has("/f", "u:r:a")
	}
	// A failure takes the usual way, and is reported.
	if w.relabel(file{in: in, name: "f/below"}, "u:r:a") || !errors.Is(errors.Join(w.errs...), unix.ENOTDIR) {
		t.Errorf("got %v, want ENOTDIR", w.errs)
	}
}

func TestAPatternThatTakesTooLongIsAnError(t *testing.T) {
	name := "data/" + strings.Repeat("a", 250)
	r := newRig(t, map[string]string{name: "", "data/z": ""})
	r.rules += `/data/\b((a*)*|a?)+b  u:r:b` + "\n"
	if changed, err := r.try("/data", recursive); changed != "/data /data/z" || err == nil || !strings.Contains(err.Error(), "find a label for") {
		t.Errorf("changed %q: %v", changed, err)
	}
	r.has("/"+name, "") // not the label of the wider rule
}
