package propertyservice

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/wire"
)

func TestResultCodes(t *testing.T) {
	r := newRig(t, nil)
	long := strings.Repeat("x", 20_000)
	for _, c := range []struct {
		name, value string
		code        wire.Code
		reason      string
	}{
		{"debug.x", "1", wire.Success, ""},
		{"debug.x", "1", wire.Success, ""},
		{"debug..x", "2", wire.InvalidName, "two dots"},
		{"", "2", wire.InvalidName, "empty"},
		{"debug.x", long[:92], wire.InvalidValue, "92 bytes"},
		{"debug.x", "\xff", wire.InvalidValue, "UTF-8"},
		{"debug.count", "many", wire.InvalidValue, "type is int"},
		{"debug.count", "", wire.Success, ""},
		{"ro.debug.long", long, wire.Success, ""},
		{"ro.debug.long", "again", wire.ReadOnly, "only once"},
		{"ro.debug.empty", "", wire.Success, ""},
		{"ro.debug.empty", "x", wire.ReadOnly, "only once"},
		{"persist.sys.x", "1", wire.PermissionDenied, "the caller is u:r:shell:s0 and the context of persist.sys.x is u:object_r:system_prop:s0; " +
			"the policy lacks: allow shell system_prop:property_service set;"},
	} {
		r.set(c.name, c.value, c.code, c.reason)
	}
	r.want("debug.x", "1")
	r.want("ro.debug.long", long)
	r.want("persist.sys.x", "")
	r.events.Want(t, 2, "changed debug.x=")
	record := fmt.Sprintf("avc:  denied  { set } for property=persist.sys.x pid=%d uid=%d gid=%d scontext=u:r:shell:s0 "+
		"tcontext=u:object_r:system_prop:s0 tclass=property_service permissive=0\n", os.Getpid(), os.Geteuid(), os.Getegid())
	r.logged.Want(t, 1, record)
	r.events.Want(t, 1, "audit "+record)
	if err := r.client.Set("persist.sys.x", "1"); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("the client's error is %v", err)
	}
	if r.CanRead("u:r:shell:s0", "persist.sys.x") || !r.CanRead("u:r:shell:s0", "debug.x") {
		t.Error("CanRead does not follow the policy")
	}
}

func TestLegacyProtocol(t *testing.T) {
	r := newRig(t, nil)
	must(t, r.LoadPersistent())
	for name, want := range map[string]string{"debug.x": "v", "persist.debug.x": "v", "persist.sys.x": ""} {
		msg := make([]byte, 128)
		msg[0], msg[36] = 1, 'v'
		copy(msg[4:], name)
		if reply, err := io.ReadAll(r.dial("shell", msg)); len(reply) != 0 || err != nil {
			t.Errorf("%s: the reply is %q, %v", name, reply, err)
		}
		r.want(name, want)
	}
}

func TestControl(t *testing.T) {
	r := newRig(t, nil)
	r.set("ctl.stop", "old", wire.Success, "")
	r.set("ctl.start", "new", wire.Success, "")
	r.set("ctl.stop", "new", wire.ControlFailed, "allow shell ctl_default_prop:property_service set;")
	r.set("ctl.start", "other", wire.ControlFailed, "ctl.start$other is u:object_r:ctl_start_prop:s0")
	r.set("ctl.sigstop_on", "old", wire.ControlFailed, "ctl.sigstop_on$old")
	r.events.Want(t, 1, fmt.Sprintf("control stop old %d\ncontrol start new %[1]d\n", os.Getpid()))
	r.events.Want(t, 2, "control ")
	r.events.Want(t, 3, "audit ")
	r.want("ctl.start", "")
}

// Under Android 4.4's contexts, the right to "ctl." must not reach a guarded service.
func TestControlUnderOldContexts(t *testing.T) {
	r := newRig(t, map[string]string{"/property_contexts": "ctl. u:object_r:debug_prop:s0\nctl.dumpstate u:object_r:ctl_dumpstate_prop:s0\n"})
	r.set("ctl.start", "other", wire.Success, "")
	r.set("ctl.start", "dumpstate", wire.ControlFailed, "ctl_dumpstate_prop")
}

func TestSlowControlDelaysNoSet(t *testing.T) {
	result := make(chan error)
	r := newRig(t, nil, func(c *Config, _ *system) { c.Control = func(string, string, int) error { return <-result } })
	waiting := r.send("shell", "ctl.start", "new")
	r.set("debug.x", "1", wire.Success, "")
	must(t, r.Set("ctl.start", "own"))
	result <- errors.New("no such service")
	r.reply(waiting, wire.ControlFailed, "no such service")
	result <- nil
}

func TestRequestIsAnsweredWhenItsWorkIsDone(t *testing.T) {
	work := make(chan string)
	r := newRig(t, nil, func(c *Config, _ *system) {
		c.Requests = map[string]func(string) error{"selinux.work": func(value string) error { work <- value; work <- "done"; return nil }}
	})
	conn := r.send("shell", "selinux.work", "1")
	if got := <-work; got != "1" {
		t.Errorf("the work was given %q", got)
	}
	r.want("selinux.work", "1")
	r.set("ctl.start", "new", wire.Success, "")
	raw, err := conn.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) {
		if n, _ := unix.IoctlGetInt(int(fd), unix.SIOCINQ); n > 0 {
			t.Error("the client was answered during the work")
		}
	}))
	<-work
	r.reply(conn, wire.Success, "")
}

func TestRestoreconAndPowerctl(t *testing.T) {
	r := newRig(t, nil)
	must(t, r.client.Set(restorecon, "/data/x"))
	must(t, r.client.Wait(t.Context(), restorecon, "/data/x"))
	r.events.Want(t, 1, "restorecon /data/x\n")
	// The client prefers the second socket for this, so it works without the first.
	must(t, os.Remove(r.root.Path(wire.Socket)))
	must(t, r.client.Set(powerctl, "reboot"))
	r.events.Want(t, 1, "changed sys.powerctl=reboot\n")
	r.logged.Want(t, 1, fmt.Sprintf(`received sys.powerctl="reboot" from pid %d (u:r:shell:s0)`, os.Getpid()))
}

func TestFullArea(t *testing.T) {
	r := newRig(t, nil)
	must(t, r.LoadPersistent())
	r.set("debug.x", "1", wire.Success, "")
	for i := 0; r.Set(fmt.Sprint("debug.", i), "") == nil; i++ {
	}
	r.set("debug.one.more", "1", wire.SetFailed, "the area is full: the properties of u:object_r:debug_prop:s0 have used their 1024 KiB")
	r.set("persist.debug.x", "1", wire.SetFailed, "the area is full")
	r.set("debug.x", "2", wire.Success, "")
	r.set(powerctl, "reboot", wire.Success, "")
	r.events.Want(t, 1, "changed sys.powerctl=reboot\n")
	must(t, r.Set("other", "1"))
}

func TestPanicFailsOneRequest(t *testing.T) {
	r := newRig(t, nil, func(c *Config, _ *system) {
		c.Control = func(string, string, int) error { panic("in control") }
		c.Changed = func(_, value string) {
			if value == "boom" {
				panic("in changed")
			}
		}
	})
	must(t, r.LoadPersistent())
	for range 2 {
		r.set("debug.x", "boom", wire.SetFailed, "in changed")
		r.set("persist.debug.x", "boom", wire.SetFailed, "in changed")
		r.set("ctl.start", "new", wire.ControlFailed, "in control")
		r.set("debug.x", "1", wire.Success, "")
		r.set("persist.debug.x", "1", wire.Success, "")
	}
	r.logged.Want(t, 6, "contained a panic")
}

func TestNoNameForgesALogLine(t *testing.T) {
	r := newRig(t, nil)
	const forged = "x\n<3>init: forged scontext=u:r:init:s0"
	r.set(forged, "1", wire.InvalidName, "")
	r.set("ctl.start", forged, wire.ControlFailed, "")
	for line := range strings.Lines(r.logged.String() + r.events.String()) {
		if strings.HasPrefix(line, "<3>") || strings.Contains(line, "avc:") && strings.Count(line, "scontext=") != 1 {
			t.Errorf("forged: %s", line)
		}
	}
	r.events.Want(t, 1, "audit ")
}
