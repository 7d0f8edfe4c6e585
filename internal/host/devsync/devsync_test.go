package devsync

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/seinit/seinit/internal/daemon/remount"
	"github.com/seinit/seinit/internal/format/inventory"
	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/format/syncwire"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

const theLabel = "u:object_r:any:s0"

// A device is a folder, with the real agent in front of it.
type device struct {
	remount.System // what a test must not need
	t              *testing.T
	root, boot     string
	services       []servicelist.Service
	// cutAfter, if not zero, is how many bytes get through to it.
	cutAfter int64
	// fullAt, if not empty, is the path of the file for which it has no room.
	fullAt string
}

func (d *device) Writable() error                           { return nil }
func (d *device) Boot() (string, error)                     { return d.boot, nil }
func (d *device) Services() ([]servicelist.Service, error)  { return d.services, nil }
func (d *device) Restart(string) error                      { return nil }
func (d *device) Flush()                                    {}
func (d *device) Create(_ string, build func() error) error { return build() }
func (d *device) Describe(_ string, f *syncwire.File)       { f.UID, f.GID, f.Label = 0, 0, theLabel }

func (d *device) Adjust(name string, f *syncwire.File) error {
	if f.Path == d.fullAt {
		return errors.Join(os.Truncate(name, 1), syscall.ENOSPC)
	}
	return nil
}

var base = map[string]string{
	"/system/etc/seinit/x":     "",
	"/adb_keys":                "key",
	"/vendor/bin/web":          "program that opens /vendor/etc/pages/ and /etc/motd",
	"/vendor/bin/job":          "#!/vendor/bin/sh\n",
	"/vendor/bin/sh":           "-> real-sh",
	"/vendor/bin/real-sh":      "1",
	"/vendor/etc/a.ini":        "1",
	"/vendor/lib/modules/m.ko": "1",
	"/vendor/etc/init/a.rc": `service web /vendor/bin/web --config=/vendor/etc/a.ini
service job /vendor/bin/job
service idle /vendor/bin/idle
service console /vendor/bin/sh
    console
service adbd /system/bin/adbd
`,
}

// contents is base with changes, in which "-" removes a file and "-> TARGET" is a link.
func contents(changes map[string]string) *image.Contents {
	all := maps.Clone(base)
	maps.Copy(all, changes)
	c := &image.Contents{Files: fstree.New(), Inventory: &inventory.Inventory{
		Board: "arm " + all["board"], Sources: strings.Fields(all["overlays"]),
		Parts: map[string]string{image.KernelPart: "0" + all["kernel"]}, Files: map[string]inventory.Content{},
	}}
	for name, text := range all {
		n := fstree.File(0o644, []byte(text))
		if target, ok := strings.CutPrefix(text, "-> "); ok {
			n = fstree.Symlink(target)
		} else if strings.Contains(name, "/bin/") {
			n.Mode |= 0o111
		}
		if text != "-" && name[0] == '/' {
			_, _ = c.Files.Add(name, n)
		}
	}
	_, _ = c.Files.Add("/file_contexts", fstree.File(0o644, []byte("/.* "+theLabel+"\n")))
	for name, n := range c.Files {
		sum, _ := n.Sum()
		c.Inventory.Files[name] = inventory.Content{Sum: fmt.Sprintf("%x", sum)}
	}
	return c
}

func newDevice(t *testing.T) *device {
	d := &device{t: t, root: t.TempDir(), boot: "first"}
	empty := contents(nil).Inventory
	empty.Files = nil
	if os.MkdirAll(filepath.Dir(d.root+inventory.Path), 0o755) != nil || os.WriteFile(d.root+inventory.Path, empty.Marshal(), 0o644) != nil {
		t.Fatal("cannot write the inventory")
	}
	d.sync(nil)
	d.boot = "second"
	for _, name := range []string{"web", "job", "console", "adbd"} {
		d.services = append(d.services, servicelist.Service{Name: name, State: "running", PID: 9})
	}
	d.services = append(d.services, servicelist.Service{Name: "idle", State: "stopped"})
	return d
}

func (d *device) try(changes map[string]string, restart ...string) (string, error) {
	ours, theirs := net.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		var in io.Reader = theirs
		if d.cutAfter != 0 {
			in = io.LimitReader(in, d.cutAfter)
		}
		_ = (&remount.Agent{System: d, Root: d.root}).Serve(in, cutWriter{theirs, in})
		theirs.Close()
	}()
	var out strings.Builder
	r, err := Run(d.t.Context(), ours, Options{Out: &out, Restart: restart, Drop: strings.Fields(changes["drop"]), Gather: func(context.Context) (*image.Contents, error) { return contents(changes), nil }})
	ours.Close()
	<-done
	for verb, names := range map[string][]string{"reboot": r.Reboot, "flash": r.Flash, "failed": r.Failed} {
		if names != nil {
			fmt.Fprintln(&out, verb, names)
		}
	}
	return strings.ReplaceAll(strings.TrimSpace(out.String()), "\n", ", "), err
}

// A cutWriter fails once the input has been cut.
type cutWriter struct {
	io.Writer
	in io.Reader
}

func (w cutWriter) Write(p []byte) (int, error) {
	if limited, ok := w.in.(*io.LimitedReader); ok && limited.N == 0 {
		return 0, errors.New("cut")
	}
	return w.Writer.Write(p)
}

func (d *device) sync(changes map[string]string, restart ...string) string {
	d.t.Helper()
	out, err := d.try(changes, restart...)
	if err != nil {
		d.t.Fatal(err)
	}
	return out
}

func (d *device) read(name string) string {
	data, _ := os.ReadFile(d.root + name)
	return string(data)
}

func TestWhatAChangeAffects(t *testing.T) {
	type files = map[string]string
	for want, changes := range map[string]files{
		"":                                       nil,
		"updated /vendor/bin/web, restarted web": {"/vendor/bin/web": "new"},
		"updated /vendor/etc/a.ini, restarted web":                              {"/vendor/etc/a.ini": "2"},
		"removed /vendor/etc/a.ini, restarted web":                              {"/vendor/etc/a.ini": "-"},
		"updated /system/etc/motd, restarted web":                               {"/system/etc/motd": ""},
		"updated /vendor/etc/pages, updated /vendor/etc/pages/x, restarted web": {"/vendor/etc/pages/x": ""},
		"updated /vendor/etc/job.conf, restarted job":                           {"/vendor/etc/job.conf": ""},
		"updated /vendor/bin/real-sh, restarted job":                            {"/vendor/bin/real-sh": "2"},
		"updated /vendor/bin/sh, restarted job":                                 {"/vendor/bin/sh": "-> other"},
		"updated /vendor/bin/tool":                                              {"/vendor/bin/tool": ""},
		`updated "/vendor/bin/a\x1bb"`:                                          {"/vendor/bin/a\x1bb": ""},
		"updated /vendor/build.prop, reboot [/vendor/build.prop]":               {"/vendor/build.prop": ""},
		"updated /vendor/lib/modules/m.ko, reboot [/vendor/lib/modules/m.ko]":   {"/vendor/lib/modules/m.ko": "2"},
		"flash [the kernel]":                                                    {"/vendor/lib/modules/m.ko": "2", "kernel": "1"},

		"updated /system/bin, updated /system/bin/adbd, reboot [/system/bin/adbd]":                        {"/system/bin/adbd": ""},
		"updated /vendor/bin/idle, idle is not running, and was left so; --restart idle starts it":        {"/vendor/bin/idle": ""},
		"updated /vendor/z, no service is known to read /vendor/z; --restart NAME restarts one that does": {"/vendor/z": ""},
	} {
		d := newDevice(t)
		if got := d.sync(changes); got != want {
			t.Errorf("%q:\n got %s\nwant %s", changes, got, want)
		}
		if again := d.sync(changes); again != "" && !strings.HasSuffix(want, again) || strings.Contains(again, "updated") {
			t.Errorf("%q, again: %s", changes, again)
		}
	}
}

func TestARebootIsAskedForUntilItHappens(t *testing.T) {
	d, change := newDevice(t), map[string]string{"/vendor/etc/init/b.rc": ""}
	d.sync(change)
	if got := d.sync(change); got != "reboot [/vendor/etc/init/b.rc]" {
		t.Errorf("before it: %q", got)
	}
	if d.boot = "third"; d.sync(change) != "" {
		t.Error("it is still asked for after it")
	}
}

func TestAFailingServiceIsRetriedAndReported(t *testing.T) {
	d := newDevice(t)
	d.services[0] = servicelist.Service{Name: "web", State: "restarting", Last: "exited with status 2"}
	if got := d.sync(map[string]string{"/vendor/bin/web": "new"}, "idle"); got != "updated /vendor/bin/web, restarted web, restarted idle, failed [web exited with status 2]" {
		t.Errorf("got %q", got)
	}
}

func TestWhatIsNeverLost(t *testing.T) {
	d := newDevice(t)
	if _, err := d.try(map[string]string{"board": "other", "/vendor/bin/web": "new"}); err == nil || !strings.Contains(err.Error(), "--board") {
		t.Errorf("another board's files: %v", err)
	}
	if err := os.WriteFile(d.root+"/vendor/lib/mine", []byte("pushed"), 0o644); err != nil {
		t.Fatal(err)
	}
	d.sync(map[string]string{"/adb_keys": "-", "/vendor/lib/modules/m.ko": "-"})
	if d.read("/adb_keys") != "key" || d.read("/vendor/lib/mine") != "pushed" || d.read("/vendor/bin/web") != base["/vendor/bin/web"] {
		t.Error("the keys, a pushed file or the program have gone")
	}
}

func TestAFolderAndALinkChangePlaces(t *testing.T) {
	d := newDevice(t)
	folders := map[string]string{"/vendor/a/f": "a", "/vendor/b/f": "b"}
	d.sync(folders)
	if d.sync(map[string]string{"/vendor/a": "-> b", "/vendor/b/f": "b"}); d.read("/vendor/a/f") != "b" {
		t.Error("the link does not lead to the other folder's file")
	}
	if d.sync(folders); d.read("/vendor/a/f") != "a" || d.read("/vendor/b/f") != "b" {
		t.Error("the folder has not come back")
	}
}

func TestACutLeavesTheOldFiles(t *testing.T) {
	d := newDevice(t)
	change := map[string]string{"/vendor/bin/job": "small", "/vendor/bin/web": strings.Repeat("large", 100_000)}
	d.cutAfter = 300_000
	if _, err := d.try(change); err == nil {
		t.Fatal("no error")
	}
	left, _ := os.ReadDir(d.root + "/vendor/bin")
	if d.read("/vendor/bin/job") != base["/vendor/bin/job"] || slices.ContainsFunc(left, func(e os.DirEntry) bool { return e.Name()[0] == '.' }) {
		t.Errorf("job is %q, among %v", d.read("/vendor/bin/job"), left)
	}
	d.cutAfter = 0
	d.sync(change)
	if info, err := os.Stat(d.root + "/vendor/bin/web"); err != nil || info.Size() != 500_000 || info.Sys().(*syscall.Stat_t).Mode != syscall.S_IFREG|0o755 {
		t.Errorf("then: %v, %v", info, err)
	}
}

func TestAFullDiskLeavesTheOldInventory(t *testing.T) {
	d, changes := newDevice(t), map[string]string{"/vendor/bin/web": "new"}
	old := d.read(inventory.Path)
	d.fullAt = inventory.Path
	if _, err := d.try(changes); err == nil || d.read(inventory.Path) != old {
		t.Fatalf("the error is %v, and the inventory %.40q", err, d.read(inventory.Path))
	}
	d.fullAt = ""
	if got, want := d.sync(changes), "updated /vendor/bin/web, restarted web"; got != want {
		t.Errorf("the next sync said %q, want %q", got, want)
	}
}

func TestAForgottenOverlayIsNotRemoved(t *testing.T) {
	d := newDevice(t)
	d.sync(map[string]string{"overlays": "mine", "/vendor/mine": "text"})
	for _, given := range []string{"", "other"} {
		if _, err := d.try(map[string]string{"overlays": given}); err == nil || !strings.Contains(err.Error(), "--drop mine") || d.read("/vendor/mine") != "text" {
			t.Errorf("with %q: %v", given, err)
		}
	}
	if d.sync(map[string]string{"drop": "mine"}); d.read("/vendor/mine") != "" || d.sync(nil) != "" {
		t.Error("the overlay was not dropped for good")
	}
}
