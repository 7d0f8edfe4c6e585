package builtins

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/rehearsal"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

func TestWhatActionsDo(t *testing.T) {
	for _, c := range []struct{ lines, calls, log string }{
		{"setprop a.b x\nstart ${a.b}\nenable ${unset:-y}", "start x; enable y", ""},
		{"start ${unset}\ntrigger next", "trigger next", "Command 'start ${unset}' action=boot (/x.rc:2)"},
		{"start absent\ntrigger next", "trigger next", "failed: no service absent"},
		{"restart a\nrestart --only-if-running b", "restart a; restart-if-running b", ""},
		{"restart --now a", "", "the only option is --only-if-running"},
		{"class_start main\nclass_restart --only-enabled hal", "start-if-enabled class main; restart-if-enabled class hal", ""},
		{"setprop persist.init.dont_start_class.main true\nclass_start main", "", "class main is not started"},
		{"setprop ctl.start a", "", "use start, stop or restart"},
		{"powerctl reboot\ntrigger never", "", ""},
		{"mount_all /fstab /a.rc", "mount /fstab; mounted; import [/a.rc]; trigger nonencrypted", ""},
		{"mount_all /fstab --early\nmount_all /fstab --late", "mount /fstab; mounted; import []; mount /fstab; mounted; trigger nonencrypted", ""},
		{"exec_background u:r:a:s0 system -- /bin/a b", "exec u:r:a:s0[/bin/a b]", ""},
		{"exec_background - nosuchuser -- /bin/a", "", "nosuchuser"},
		{"setprop a.b 1\nwait_for_prop a.b 1", "", ""},
		{"wait_for_prop a.b 1", "wait for ever", "waiting for the property a.b"},
	} {
		calls, log := newRig(t).run(false, c.lines)
		if calls != c.calls || !strings.Contains(log, c.log) || c.log == "" && strings.Contains(log, "failed") {
			t.Errorf("%q did %q and logged %q; want %q and %q", c.lines, calls, log, c.calls, c.log)
		}
	}
}

func TestVendorCommandsHaveTheVendorsRights(t *testing.T) {
	r := newRig(t)
	r.system.Vendor = vendorInit{r}
	r.props["vendor.a"], r.props["secret"] = "mine", "theirs"
	calls, log := r.run(true, "setprop vendor.b ${vendor.a}\nstart ${vendor.a}\nstart ${secret}")
	if calls != "vendor_init [setprop vendor.b mine]; start mine" || !strings.Contains(log, "(/x.rc:4)") {
		t.Errorf("did %q and logged %q", calls, log)
	}
	if err := r.system.Run([]string{"start", "a"}); err == nil {
		t.Error("vendor_init ran a command that is init's")
	}
}

func TestUnsupportedIsSaidOnce(t *testing.T) {
	if _, log := newRig(t).run(false, "remount_userdata\nremount_userdata"); strings.Count(log, "is unsupported") != 1 {
		t.Errorf("logged %q", log)
	}
}

func TestExecReportsTheExit(t *testing.T) {
	r := newRig(t)
	r.exits <- supervisor.Exit{Status: 3 << 8}
	if _, log := r.run(false, "exec -- /bin/a"); !strings.Contains(log, "status 3") {
		t.Errorf("logged %q", log)
	}
}

func TestARehearsalsWaitsEnd(t *testing.T) {
	r := newRig(t)
	r.system.Limits = rehearsal.Limits{Appear: rehearsal.Wait(time.Millisecond), Exit: rehearsal.Wait(time.Millisecond)}
	_, log := r.run(false, "exec -- /bin/a\nwait_for_prop a.b 1\nwait /no/such/file 1000")
	if strings.Count(log, "a device would wait here") != 2 || !strings.Contains(log, "has not appeared within 1ms") {
		t.Errorf("logged %q", log)
	}
}

func TestFileCommands(t *testing.T) {
	t.Chdir(t.TempDir())
	r := newRig(t)
	_, log := r.run(false, "mkdir d 0700\nmkdir d 0750\nwrite d/a long-text\nwrite d/a short\ncopy d/a d/b\nchmod 0640 d/b\n"+
		"symlink d/a link\nsymlink d/a link\nsymlink d folder\nwrite gone x\nrm gone")
	if strings.Contains(log, "failed") {
		t.Fatal(log)
	}
	for _, line := range []string{"write link x", "copy link d/c", "copy d/b link", "mkdir folder/ 0777"} {
		if _, log := r.run(false, line); !strings.Contains(log, errSymlink.Error()) {
			t.Errorf("%s: logged %q", line, log)
		}
	}
	for name, want := range map[string]os.FileMode{"d": os.ModeDir | 0o750, "d/a": 0o600, "d/b": 0o640} {
		info, err := os.Stat(name)
		if text, _ := os.ReadFile(name); err != nil || info.Mode() != want || !info.IsDir() && string(text) != "short" {
			t.Errorf("%s holds %q: %+v, %v", name, text, info, err)
		}
	}
	if _, err := os.Stat("gone"); err == nil {
		t.Error("rm left its file")
	}
}

func TestLoadExportsKeepsItsGoodLines(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("env", []byte("export A 1\nexport B\nexport C ${x}\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if calls, log := newRig(t).run(false, "load_exports env"); calls != "export A=1; export C=${x}" || !strings.Contains(log, "env:2") {
		t.Errorf("did %q and logged %q", calls, log)
	}
}

func TestEveryCommandHasItsFunction(t *testing.T) {
	supported := slices.DeleteFunc(rc.CommandKeywords(), func(k rc.CommandKeyword) bool { return k.Unsupported != "" })
	if len(table) != len(supported) {
		t.Errorf("%d functions for %d commands", len(table), len(supported))
	}
	for _, k := range supported {
		_, listed := rc.FindCommand(k.Name)
		if c := find(k.Name); !listed || c == nil || (c.local != nil) != k.InVendorInit || (c.system != nil) == k.InVendorInit {
			t.Errorf("%+v is out of order, or has the wrong function", k)
		}
	}
}
