package propertyservice

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/propertyservice/avc"
	"github.com/seinit/seinit/internal/testkit/proptest"
	"github.com/seinit/seinit/pkg/property"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/tree"
)

const contextsFile = "/system/etc/selinux/plat_property_contexts"

const testContexts = `
*               u:object_r:default_prop:s0
debug.          u:object_r:debug_prop:s0
debug.count     u:object_r:debug_prop:s0 exact int
ro.debug.       u:object_r:debug_prop:s0
persist.debug.  u:object_r:debug_prop:s0
sys.powerctl    u:object_r:debug_prop:s0
selinux.        u:object_r:debug_prop:s0
persist.sys.    u:object_r:system_prop:s0
ro.vendor.      u:object_r:vendor_prop:s0
ctl.            u:object_r:ctl_default_prop:s0
ctl.old         u:object_r:debug_prop:s0
ctl.start$      u:object_r:ctl_start_prop:s0
ctl.start$new   u:object_r:debug_prop:s0
`

// policy lets init do anything, and others what allow lists as "domain type".
type policy struct {
	allow      []string
	undefined  []string
	permissive atomic.Bool
}

func (p *policy) Status() avc.Status                              { return avc.Status{Enforcing: !p.permissive.Load()} }
func (*policy) Permission(string, string) (uint16, uint32, error) { return 1, 1, nil }

func (p *policy) Compute(source, target string, _ uint16) (avc.Vectors, error) {
	// Asking the kernel takes a descriptor.
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return avc.Vectors{}, err
	}
	closeFD(fd)
	source, target = selinux.Type(source), selinux.Type(target)
	if slices.Contains(p.undefined, target) {
		return avc.Vectors{}, unix.EINVAL
	}
	if source == "init" || slices.Contains(p.allow, source+" "+target) {
		return avc.Vectors{Allowed: 1}, nil
	}
	return avc.Vectors{AuditDeny: 1}, nil
}

// A rig is a service in a folder, with a pretend policy. Clients are in the
// domain shell, unless their socket's own name gives another.
type rig struct {
	*server
	t      *testing.T
	root   tree.Root
	client *property.Client
	logged *proptest.Log
	// events has a line for each call of Changed, Control, Restorecon, label and audit.
	events *proptest.Log
}

type option func(*Config, *system)

func newRig(t *testing.T, files map[string]string, options ...option) *rig {
	r := stoppedRig(t, files, options...)
	r.start()
	return r
}

func stoppedRig(t *testing.T, files map[string]string, options ...option) *rig {
	all := map[string]string{contextsFile: testContexts, "/dev/.keep": "", "/data/property/.keep": ""}
	if maps.Copy(all, files); all["/property_contexts"] != "" {
		delete(all, contextsFile)
	}
	r := &rig{t: t, root: proptest.Tree(t, all), logged: new(proptest.Log), events: new(proptest.Log)}
	r.client = &property.Client{Root: r.root.Dir()}
	config := Config{
		Root: r.root, Log: klog.New("init", r.logged), NoSELinux: true,
		Changed: func(name, value string) { fmt.Fprintf(r.events, "changed %s=%s\n", name, value) },
		Control: func(action, target string, pid int) error {
			_, err := fmt.Fprintln(r.events, "control", action, target, pid)
			return err
		},
		Restorecon: func(path string) error { _, err := fmt.Fprintln(r.events, "restorecon", path); return err },
	}
	sys, err := realSystem(config)
	must(t, err)
	rules := &policy{allow: []string{"shell debug_prop", "app debug_prop", "vendor_init vendor_prop"}}
	sys.kernel, sys.context, sys.peerContext = rules, "u:r:init:s0", namedPeer
	sys.audit = func(record string) { fmt.Fprintln(r.events, "audit", record) }
	sys.withFileCreate = func(_ string, f func() error) error { return f() }
	sys.label = func(fd int, context string) error {
		if slices.Contains(rules.undefined, selinux.Type(context)) && !rules.permissive.Load() {
			return unix.EINVAL
		}
		path, err := os.Readlink(fmt.Sprint("/proc/self/fd/", fd))
		fmt.Fprintln(r.events, "label", path[strings.LastIndex(path, "/")+1:], context)
		return err
	}
	for _, option := range options {
		option(&config, &sys)
	}
	r.server, err = create(config, sys)
	must(t, err)
	r.Ready()
	return r
}

func undefined(types ...string) option {
	return func(_ *Config, sys *system) { sys.kernel.(*policy).undefined = types }
}

func namedPeer(fd int, buf []byte) (int, error) {
	domain := "shell"
	addr, err := unix.Getpeername(fd)
	if name, ok := addr.(*unix.SockaddrUnix); ok && strings.Contains(name.Name, " ") {
		_, domain, _ = strings.Cut(name.Name, " ")
	}
	return copy(buf, "u:r:"+domain+":s0"), err
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var clients atomic.Int32

// dial connects as a domain and sends data.
func (r *rig) dial(domain string, data []byte) *net.UnixConn {
	r.t.Helper()
	self := &net.UnixAddr{Name: fmt.Sprintf("@%d.%d %s", os.Getpid(), clients.Add(1), domain)}
	for {
		conn, err := net.DialUnix("unix", self, &net.UnixAddr{Name: r.root.Path(wire.Socket)})
		if errors.Is(err, unix.EAGAIN) {
			continue // the queue is full; a blocking client would have waited
		}
		must(r.t, err)
		r.t.Cleanup(func() { _ = conn.Close() })
		must(r.t, conn.SetDeadline(time.Now().Add(2*time.Minute)))
		_, _ = conn.Write(data) // a client that is dropped learns so from its reply
		return conn
	}
}

func (r *rig) send(domain, name, value string) *net.UnixConn {
	return r.dial(domain, wire.AppendRequest(nil, name, value))
}

// reply waits for a client's answer, and checks its code and its reason.
func (r *rig) reply(conn net.Conn, code wire.Code, reason string) {
	r.t.Helper()
	b, err := io.ReadAll(conn)
	if len(b) < 4 || wire.Code(binary.NativeEndian.Uint32(b)) != code || !strings.Contains(string(b[4:]), reason) {
		r.t.Fatalf("the reply is %q, %v; want %#x and %q", b, err, uint32(code), reason)
	}
}

func (r *rig) set(name, value string, code wire.Code, reason string) {
	r.t.Helper()
	r.reply(r.send("shell", name, value), code, reason)
}

// want checks a value as init and as a client see it.
func (r *rig) want(name, want string) {
	r.t.Helper()
	if got, err := r.client.Get(name); got != want || r.Get(name) != want || err != nil {
		r.t.Errorf("%s is %q, %v, and for init %q; want %q", name, got, err, r.Get(name), want)
	}
}

// A gatedDisk holds each write until the test gives its result.
type gatedDisk struct {
	disk
	entered chan map[string]string
	result  chan error
	once    sync.Once
}

func newGatedDisk() (*gatedDisk, option) {
	d := &gatedDisk{entered: make(chan map[string]string, 16), result: make(chan error)}
	return d, func(_ *Config, sys *system) { d.disk, sys.disk = sys.disk, d }
}

func (d *gatedDisk) Store(changes map[string]string) error {
	d.entered <- changes
	if err := <-d.result; err != nil {
		return err
	}
	return d.disk.Store(changes)
}

// open lets this and all later writes through.
func (d *gatedDisk) open() { d.once.Do(func() { close(d.result) }) }
