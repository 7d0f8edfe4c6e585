package test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/adbtest"
	"github.com/seinit/seinit/internal/testkit/guesttest"
)

// greeter publishes its version and its configuration, and then stays.
func greeter(version string) string {
	return "#!/system/bin/sh\nread -r word </vendor/etc/word.txt\nsetprop debug.greeter \"" + version + " $word\"\nexec sleep 100000\n"
}

var syncedOverlay = map[string]string{
	"vendor/bin/greeter":  greeter("one"),
	"vendor/etc/word.txt": "hello\n",
	"vendor/etc/old/file": "",
	"vendor/etc/init/greeter.rc": `service greeter /vendor/bin/greeter
    class main
service bystander /system/bin/sleep 100000
    class main
    seclabel u:r:shell:s0
`,
	"sepolicy/file_contexts": "/vendor/bin/greeter u:object_r:greeter_exec:s0\n",
	"sepolicy/greeter.te": `type greeter, domain;
type greeter_exec, file_type, vendor_file_type, exec_type;
init_daemon_domain(greeter)
allow greeter { shell_exec toolbox_exec }:file rx_file_perms;
allow greeter greeter_exec:file ioctl;
set_prop(greeter, debug_prop)
`,
}

func (g *adbGuest) testSync(t *testing.T, overlay string) {
	sync := func(want string, args ...string) {
		t.Helper()
		_, port, _ := strings.Cut(g.address, ":")
		args = append([]string{"sync", "--overlay", overlay, "--adb", port}, args...)
		if *boardFlag != "" {
			args = append(args, "--board", *boardFlag)
		}
		if r := g.Run(t, "", guesttest.Seinit(t), args...); r.Status != 0 || r.Stdout != want {
			t.Fatalf("got %+v\nwant %q", r, want)
		}
	}
	greets := func(want string) {
		t.Helper()
		if err := g.m.WaitProp(t.Context(), "debug.greeter", want); err != nil {
			t.Fatal(err)
		}
	}
	upToDate := g.address + " is up to date\n"
	greets("one hello")
	bystander := g.Must(t, "shell", "services bystander")
	sync(upToDate)

	writeFiles(t, overlay, map[string]string{"vendor/bin/greeter": greeter("two")})
	sync("would have updated /vendor/bin/greeter\nwould have restarted greeter\n", "--dry-run")
	sync("updated /vendor/bin/greeter\nrestarted greeter\n")
	greets("two hello")

	writeFiles(t, overlay, map[string]string{"vendor/etc/word.txt": "ahoy\n", "fs_config": "vendor/bin/greeter system system 0755 capabilities=0x400\n"})
	if err := os.RemoveAll(overlay + "/vendor/etc/old"); err != nil {
		t.Fatal(err)
	}
	sync("updated /vendor/bin/greeter\nupdated /vendor/etc/word.txt\nremoved /vendor/etc/old\nremoved /vendor/etc/old/file\nrestarted greeter\n")
	greets("two ahoy")
	sync(upToDate)
	// A pushed program keeps the owner, the mode and the capabilities that the build gave it.
	g.become(t, "root", "restarting adbd as root")
	synced := g.Must(t, "shell", "stat -c %Y /vendor/bin/greeter")
	g.Must(t, "push", overlay+"/vendor/bin/greeter", "/vendor/bin/greeter")
	g.Must(t, "shell", "touch -d @"+synced+" /vendor/bin/greeter")
	g.become(t, "unroot", "restarting adbd as non root")
	sync(upToDate)

	// What was changed by hand is put right.
	if r, err := g.m.Run(t.Context(), "echo oops >/vendor/etc/word.txt"); err != nil || r.Status != 0 {
		t.Fatal(r, err)
	}
	sync("updated /vendor/etc/word.txt\nrestarted greeter\n")
	g.want(t, bystander, "shell", "services bystander")

	const reboot = "only a reboot (`adb reboot`) will put these to use:\n  /vendor/etc/init/late.rc\n"
	writeFiles(t, overlay, map[string]string{"vendor/etc/init/late.rc": "service late /vendor/bin/greeter\n    disabled\n"})
	sync("updated /vendor/etc/init/late.rc\n" + reboot)
	sync(reboot)
	g.Must(t, "reboot")
	g.awaitReboot(t)
	greets("two ahoy")
	sync(upToDate)
	g.want(t, "image", "shell", "getprop selinux.policy.state")
	adbtest.Eventually(t, "the new service", func() bool { return regexp.MustCompile(`late +stopped`).MatchString(g.Must(t, "shell", "services")) })
}
