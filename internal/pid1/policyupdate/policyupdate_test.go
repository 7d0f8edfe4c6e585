package policyupdate

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/fstest"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/bundle/vet"
	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/health"
	"github.com/seinit/seinit/pkg/tree"
)

var (
	releasePolicy = sync.OnceValues(func() (*policybuild.Policy, error) {
		return policybuild.Build(context.Background(), policybuild.Options{Release: true, Layout: policybuild.Monolithic,
			Vendor: []policybuild.Source{{FS: fstest.MapFS{"a.te": {Data: []byte("type edition_0, file_type;")}}}}})
	})
	testKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// edition returns the files of an update whose policy and contexts both carry the digit n.
func edition(t testing.TB, n int) bundle.Memory {
	p, err := releasePolicy()
	must(t, err)
	files := maps.Clone(p.Contexts)
	files[bundle.Policy] = bytes.Replace(p.Binary, []byte("edition_0"), fmt.Append(nil, "edition_", n), 1)
	files["vendor_file_contexts"] = fmt.Appendf(nil, "/edition u:object_r:edition_%d:s0\n", n)
	return files
}

// A device is a tree and a kernel that keeps what it is given.
type device struct {
	*Updater
	t         *testing.T
	root      tree.Root
	policy    []byte
	props     map[string]string
	failLoad  bool
	reloadErr error
	booted    bool
	health    string
	facts     map[string]string // the image's properties
	trial     *health.Trial     // the open one
}

func (d *device) Booted() bool { return d.booted }

func (d *device) Baseline(...health.Function) string { return d.health }

func (d *device) Begin(t health.Trial) (end func()) {
	d.trial = &t
	return func() { d.trial = nil }
}

// settle completes the boot, and lets it prove healthy.
func (d *device) settle() {
	if d.booted = true; d.trial != nil {
		d.trial.Passed()
	}
}

func (d *device) Policy() ([]byte, error) { return d.policy, nil }

func (d *device) Load(policy []byte) error {
	if d.failLoad {
		return errors.New("the kernel refused")
	}
	d.policy = policy
	return nil
}

func newDevice(t *testing.T, debuggable int) *device {
	root, err := tree.Open(t.TempDir())
	must(t, err)
	d := &device{t: t, root: root}
	p, err := releasePolicy()
	must(t, err)
	for name, data := range p.Files {
		d.write(name, data)
	}
	_, public := bundle.FormatKeys(testKey)
	d.write(bundle.KeyDir+"/test.pub", public)
	d.write("/system/build.prop", fmt.Append(nil, "ro.debuggable=", debuggable))
	must(t, os.MkdirAll(root.Path(offerDir), 0o755))
	d.boot()
	d.settle()
	return d
}

func (d *device) write(name string, data []byte) {
	must(d.t, os.MkdirAll(filepath.Dir(d.root.Path(name)), 0o755))
	must(d.t, os.WriteFile(d.root.Path(name), data, 0o644))
}

// boot goes as far as the mounting of /data.
func (d *device) boot() {
	must(d.t, os.RemoveAll(d.root.Path("/dev")))
	d.policy, d.props = edition(d.t, 0)[bundle.Policy], map[string]string{}
	d.booted, d.trial = false, nil
	d.Updater = New(Config{
		Root: d.root, Log: klog.New("init", io.Discard), Judge: d,
		SetProperty: func(name, value string) error {
			if d.props[strings.TrimPrefix(name, "selinux.policy.")] = value; len(value) > 91 {
				d.t.Errorf("%s is too long: %s", name, value)
			}
			return nil
		},
		Property:  func(name string) string { return d.facts[name] },
		Reloading: func() error { return nil },
		Reloaded: func() (err error) {
			err, d.reloadErr = d.reloadErr, nil
			return err
		},
	})
	d.kernel = d
	d.DataMounted()
}

func (d *device) put(files bundle.Memory) {
	must(d.t, os.RemoveAll(d.root.LinkPath(offerDir)))
	for name, data := range files {
		d.write(offerDir+"/"+name, data)
	}
}

func sign(t testing.TB, version int, files bundle.Memory) bundle.Memory {
	b, err := bundle.New(uint64(version), files)
	must(t, err)
	b.Sign(testKey)
	return b.Contents()
}

func (d *device) offer(files bundle.Memory) {
	d.put(files)
	_ = d.Request(ReloadProperty, "1")
}

func (d *device) update(n int) { d.offer(sign(d.t, n, edition(d.t, n))) }

// expect checks that edition n is in force, policy and contexts alike, and what the properties say.
func (d *device) expect(n int, status string) {
	d.t.Helper()
	if !bytes.Equal(d.policy, edition(d.t, n)[bundle.Policy]) {
		d.t.Errorf("the kernel does not have edition %d", n)
	}
	text, _ := d.root.ReadText(d.root.ContextFiles("file_contexts")[1])
	if n > 0 && !strings.Contains(text, fmt.Sprint("edition_", n)) || n == 0 && text != "" {
		d.t.Errorf("the contexts are %q, not those of edition %d", text, n)
	}
	got := strings.Join([]string{d.props["state"], d.props["version"], d.props["result"], d.props["error"]}, " ")
	if !strings.HasPrefix(got, status) {
		d.t.Errorf("the status is %q, want %q", got, status)
	}
}

func TestTrial(t *testing.T) {
	d := newDevice(t, 0)
	d.expect(0, "image 0")
	d.update(1)
	d.settle() // this boot did not run under it
	d.expect(1, "trial 1 loaded")
	d.boot()
	d.expect(1, "trial 1 loaded")
	d.settle()
	d.expect(1, "confirmed 1 confirmed")

	d.update(2)
	d.boot()
	d.expect(2, "trial 2 loaded")
	d.boot()
	d.expect(1, "confirmed 1 rolled-back the last boot did not complete")
	_ = d.Request(ReloadProperty, "1") // as Android 4.3's init.rc does
	d.expect(1, "confirmed 1 refused a boot failed under this update")
	d.boot()
	d.settle()
	d.expect(1, "confirmed 1 loaded")

	_ = d.Request(ReloadProperty, "1")
	_ = d.Request(ConfirmProperty, "1")
	d.boot()
	d.boot()
	d.expect(2, "confirmed 2 loaded")
	_ = d.Request(ReloadProperty, "1")
	d.expect(2, "confirmed 2 unchanged")
}

func TestFirstUpdateFallsBackToTheImage(t *testing.T) {
	d := newDevice(t, 0)
	d.update(1)
	d.boot()
	d.boot()
	d.expect(0, "image 0 rolled-back")
}

func TestRefusalChangesNothing(t *testing.T) {
	d := newDevice(t, 0)
	d.update(2)
	with := func(name, text string) func() {
		return func() {
			files := edition(t, 3)
			if files[name] = []byte(text); text == "absent" {
				delete(files, name)
			}
			d.put(sign(t, 3, files))
		}
	}
	replace := func(name string, create func(path string) error) func() {
		return func() {
			path := d.root.LinkPath(name)
			must(t, errors.Join(os.RemoveAll(path+".real"), os.Rename(path, path+".real"), create(path)))
		}
	}
	link := func(path string) error { return os.Symlink(path+".real", path) }
	policy := string(edition(t, 3)[bundle.Policy])
	debug, err := policybuild.Build(t.Context(), policybuild.Options{})
	must(t, err)
	for want, spoil := range map[string]func(){
		"unsigned":                           func() { d.put(edition(t, 3)) },
		"too old":                            func() { d.put(sign(t, 1, edition(t, 1))) },
		"sepolicy does not match":            func() { d.write(offerDir+"/sepolicy", []byte(policy[:999])) },
		"sepolicy: ":                         with(bundle.Policy, policy[:999]),
		"a debug policy":                     with(bundle.Policy, string(debug.Binary)),
		"it would lock out updates":          with(bundle.Policy, strings.Replace(policy, "load_policy", "load_policz", 1)),
		"it could not be given up":           with(bundle.Policy, strings.ReplaceAll(policy, "sys_boot", "sys_boat")),
		"vendor_file_contexts:1: ":           with("vendor_file_contexts", "/x u:object_r:nope:s0\n"),
		"vendor_property_contexts:2: ":       with("vendor_property_contexts", "\nx. u:object_r:nope:s0\n"),
		"partial: there is vendor_file_":     with("plat_file_contexts", "absent"),
		"sepolicy: it is a symlink":          replace(offerDir+"/sepolicy", link),
		"/data/security/current: it is a sy": replace(offerDir, link),
		"manifest: not a regular file":       replace(offerDir+"/manifest", func(path string) error { return unix.Mkfifo(path, 0o600) }),
		"sepolicy: the kernel refused":       func() { d.failLoad = true },
		"an area is full":                    func() { d.reloadErr = errors.New("an area is full") },
		"/data/policy/incoming: ":            func() { d.write(storeDir+"/incoming/x", nil) },
	} {
		d.put(sign(t, 3, edition(t, 3)))
		spoil()
		_ = d.Request(ReloadProperty, "1")
		d.expect(2, "trial 2 refused "+want)
		d.failLoad = false
		must(t, os.RemoveAll(d.root.Path(storeDir+"/incoming")))
	}
	d.boot()
	d.expect(2, "trial 2 loaded")
}

func TestDebugImageTakesLooseFiles(t *testing.T) {
	d := newDevice(t, 1)
	d.update(2)
	files := edition(t, 1)
	d.offer(bundle.Memory{
		bundle.Policy:          files[bundle.Policy],
		"plat_file_contexts":   files["plat_file_contexts"],
		"vendor_file_contexts": bytes.ReplaceAll(files["vendor_file_contexts"], []byte("\n"), []byte("\r\n")),
	})
	d.expect(1, "trial 0 loaded")
	d.boot()
	d.expect(1, "trial 0 loaded")
	// The image's property contexts stay, so the new policy must have their types.
	d.offer(bundle.Memory{bundle.Policy: bytes.ReplaceAll(files[bundle.Policy], []byte("wifi_prop"), []byte("wife_prop"))})
	d.expect(1, "trial 0 refused /system/etc/selinux/plat_property_contexts:")
}

func TestTheStoreIsNotTrusted(t *testing.T) {
	d := newDevice(t, 0)
	d.update(2)
	_ = d.Request(ConfirmProperty, "1")
	plant := func(name slot, files bundle.Memory) {
		files[imageFile] = []byte(d.image.id)
		d.write(storeDir+"/"+string(name), pack(files))
		d.boot()
	}
	unsigned := sign(t, 3, edition(t, 3))
	delete(unsigned, bundle.Signature)
	plant(pending, unsigned)
	d.expect(2, "confirmed 2 rolled-back /data/policy/trying: unsigned")
	plant(good, unsigned)
	d.expect(0, "image 0 rolled-back /data/policy/good: unsigned")
}

// A power cut leaves the files of the store as they were at some step of an update.
func TestPowerCut(t *testing.T) {
	d := newDevice(t, 0)
	d.update(1)
	_ = d.Request(ConfirmProperty, "1")
	files := sign(t, 2, edition(t, 2))
	files[imageFile] = []byte(d.image.id)
	whole := pack(files)
	for _, size := range []int{0, len(whole) / 2, len(whole)} {
		d.write(storeDir+"/incoming", whole[:size])
		d.boot()
		d.expect(1, "confirmed 1 loaded")
	}
	// Between taking an update during a trial boot and forgetting the one on trial.
	d.write(storeDir+"/trying", []byte("superseded"))
	d.write(storeDir+"/pending", whole)
	d.boot()
	d.expect(2, "trial 2")
}

func TestNewImageWins(t *testing.T) {
	d := newDevice(t, 0)
	d.update(2)
	_ = d.Request(ConfirmProperty, "1")
	d.write("/vendor/etc/selinux/vendor_property_contexts", []byte("# a later image\n"))
	d.boot()
	d.expect(0, "image 0 rolled-back the image's policy has changed")
	d.update(2)
	d.expect(0, "image 0 refused too old")
	d.write(versionFile, []byte("\ufeff5\r\n"))
	d.boot()
	d.update(4)
	d.expect(0, "image 5 refused too old")
	d.update(5)
	d.expect(5, "trial 5 loaded")
}

// FuzzBundle takes a stored update through all that init does before it loads one.
func FuzzBundle(f *testing.F) {
	small := bundle.Memory{bundle.Policy: []byte("policy"), "file_contexts": []byte("/a.* -- u:object_r:rootfs:s0\n")}
	genuine := sign(f, 1, small)
	f.Add(pack(genuine))
	f.Add(pack(bundle.Memory{bundle.Manifest: genuine[bundle.Manifest], "x": nil}))
	keys := []ed25519.PublicKey{testKey.Public().(ed25519.PublicKey)}
	f.Fuzz(func(t *testing.T, data []byte) {
		files, err := unpack(data)
		if err != nil {
			return
		}
		if b, err := bundle.Read(files, bundle.Trust{Keys: keys}); err == nil && (b.Version != 1 || !maps.EqualFunc(b.Files, small, bytes.Equal)) {
			t.Errorf("a forgery was taken: %q", b.Files)
		}
		_, _ = bundle.Read(files, bundle.Trust{Unsigned: true})
		delete(files, bundle.Manifest)
		delete(files, bundle.Signature)
		if b, err := bundle.Read(files, bundle.Trust{Unsigned: true}); err == nil {
			for name := range b.Files {
				if !filepath.IsLocal(name) || strings.Contains(name, "/") {
					t.Errorf("%q leads out of its folder", name)
				}
			}
			_ = vet.Bundle(b, true, nil)
		}
	})
}

func TestABundleIsForItsProductAndImage(t *testing.T) {
	d := newDevice(t, 0)
	d.facts = map[string]string{bundle.ProductProperty: "pump", "ro.hardware": "udoo", "ro.build.version.incremental": "5"}
	offer := func(version int, target bundle.Target) error {
		files := edition(t, 1)
		files[bundle.TargetFile] = target.Encode()
		d.put(sign(t, version, files))
		return d.Request(ReloadProperty, "1")
	}
	for want, err := range map[string]error{
		`for the product "fan"`:   offer(9, bundle.Target{Product: "fan"}),
		`for the product ""`:      offer(9, bundle.Target{}),
		`for the hardware "qemu"`: offer(9, bundle.Target{Product: "pump", Hardware: "qemu"}),
		"images up to version 3":  offer(9, bundle.Target{Product: "pump", Image: 3}),
		"images up to version 4":  offer(4, bundle.Target{Product: "pump"}),
	} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	d.expect(0, "image 0 refused")
	must(t, offer(1, bundle.Target{Product: "pump", Hardware: "udoo", Image: 5}))
	d.expect(1, "trial 1 loaded")
}

func TestTheBaselineIsFromBeforeTheFirstUntriedUpdate(t *testing.T) {
	d := newDevice(t, 0)
	d.health = "well"
	d.update(1)
	d.health = "ill"
	d.update(2)
	if d.boot(); d.trial.Baseline != "well" {
		t.Errorf("got %q", d.trial.Baseline)
	}
}
