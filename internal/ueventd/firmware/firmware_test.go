package firmware

import (
	"io"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/seinit/seinit/internal/format/ueventdrc"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/uevent"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

// A rig plays the kernel's part, as Debian's kernels never ask user space for firmware.
type rig struct {
	*testing.T
	Server
	dir     string
	booting atomic.Bool
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, dir: texttest.Dir(t, map[string]string{
		"first/both": "first", "second/both": "second", "second/sub/big": strings.Repeat("x", 1<<20), "secret": "secret",
	})}
	r.Server = Server{
		Log: klog.New("ueventd", io.Discard), Sys: uevent.Sysfs(r.dir), Booting: r.booting.Load,
		Config: &ueventdrc.Config{FirmwareDirs: []string{r.dir + "/first/", r.dir + "/second"}},
	}
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// ask starts a request. Its result is what was written to "loading", a colon, and the data.
func (r *rig) ask(device, name string) (result func() string) {
	dir := r.dir + "/" + device
	r.must(os.Mkdir(dir, 0o755))
	r.must(syscall.Mkfifo(dir+"/loading", 0o600))
	r.must(os.WriteFile(dir+"/data", nil, 0o600))
	r.Serve(uevent.Event{Path: "/" + device, Firmware: name})
	loading, err := os.Open(dir + "/loading") // returns once the server is at work
	r.must(err)
	return func() string {
		defer loading.Close()
		steps, err := io.ReadAll(loading)
		r.must(err)
		data, err := os.ReadFile(dir + "/data")
		r.must(err)
		return string(steps) + ":" + string(data)
	}
}

func (r *rig) expect(result func() string, want string) {
	r.Helper()
	if got := result(); got != want {
		r.Errorf("got %.40q, want %.40q", got, want)
	}
}

func TestServe(t *testing.T) {
	r := newRig(t)
	r.expect(r.ask("a", "both"), "10:first")
	r.expect(r.ask("b", "sub/big"), "10:"+strings.Repeat("x", 1<<20))
	r.expect(r.ask("c", "absent"), "-1:")
	r.expect(r.ask("d", "../secret"), "-1:")
	r.expect(r.ask("e", r.dir+"/secret"), "-1:")
	r.expect(r.ask("f", "sub"), "-1:")
}

func TestWaitingHoldsUpNobody(t *testing.T) {
	r := newRig(t)
	r.booting.Store(true)
	late, never := r.ask("a", "late"), r.ask("b", "never")
	r.expect(r.ask("c", "both"), "10:first")
	r.must(os.Rename(r.dir+"/secret", r.dir+"/second/late"))
	r.expect(late, "10:secret")
	r.booting.Store(false)
	r.expect(never, "-1:")
}

func TestHandler(t *testing.T) {
	r, script := newRig(t), t.TempDir()+"/choose"
	r.must(os.WriteFile(script, []byte(`case $DEVPATH in
		/h1) echo "sub/$FIRMWARE";; /h2) echo ../secret;; /h3) echo sub/big; exit 1;; esac`), 0o644))
	r.Config.FirmwareHandlers = []ueventdrc.FirmwareHandler{{
		DevPath: ueventdrc.Pattern{Text: "/h*"},
		Line:    "/bin/sh " + script, UID: uint32(os.Getuid()), GID: uint32(os.Getgid()),
	}}
	r.expect(r.ask("h1", "big"), "10:"+strings.Repeat("x", 1<<20))
	r.expect(r.ask("h2", "both"), "10:first")
	r.expect(r.ask("h3", "both"), "10:first")
	r.expect(r.ask("other", "big"), "-1:")
}
