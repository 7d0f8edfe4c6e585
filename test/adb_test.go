package test

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/testkit/adbtest"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

// An adbGuest is a guest that Debian's adb is connected to.
type adbGuest struct {
	*adbtest.Server
	m       *qemu.Machine
	address string
	denials []*regexp.Regexp // the expected ones
}

func bootWithADB(t testing.TB, img qemu.Image) *adbGuest {
	t.Helper()
	g := &adbGuest{Server: adbtest.Start(t)}
	img.ADBKeys = []string{g.Key}
	var err error
	if g.m, err = qemu.Boot(t.Context(), qemu.Options{Image: img, Forward: []qemu.Forward{{Guest: adb.Port}}}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		for _, line := range g.m.Denials() {
			if !slices.ContainsFunc(g.denials, func(re *regexp.Regexp) bool { return re.MatchString(line) }) {
				t.Errorf("unexpected denial: %s", line)
			}
		}
		if t.Failed() {
			t.Log(g.m.Tail(40))
		}
		g.m.Close()
	})
	g.address = g.m.Forwards()[0].Address()
	g.connect(t)
	return g
}

func (g *adbGuest) connect(t testing.TB) {
	t.Helper()
	if err := g.m.WaitProp(t.Context(), "dhcp.eth0.result", "ok"); err != nil {
		t.Fatal(err)
	}
	g.Connect(t, g.address, "device")
}

func (g *adbGuest) tolerate(pattern string) {
	g.denials = append(g.denials, regexp.MustCompile(pattern))
}

// want runs adb, which must succeed with exactly this output.
func (g *adbGuest) want(t testing.TB, output string, args ...string) {
	t.Helper()
	if got := g.Must(t, args...); got != output {
		t.Errorf("adb %q printed %.300q, want %.300q", args, got, output)
	}
}

// refuses runs adb, which must fail and give this reason.
func (g *adbGuest) refuses(t testing.TB, reason string, args ...string) {
	t.Helper()
	if r := g.Run(t, "", "adb", args...); r.Status == 0 || !strings.Contains(r.Stdout+r.Stderr, reason) {
		t.Errorf("adb %q: %+v, want a failure with %q", args, r, reason)
	}
}

func (g *adbGuest) become(t testing.TB, verb, answer string) {
	t.Helper()
	g.want(t, answer, verb)
	g.Must(t, "wait-for-device")
}

func (g *adbGuest) awaitReboot(t testing.TB) {
	t.Helper()
	if stop, err := g.m.WaitStop(t.Context()); stop != qemu.Rebooted {
		t.Fatalf("the machine stopped by %q: %v", stop, err)
	}
	if err := g.m.PowerOn(t.Context(), qemu.WaitBoot); err != nil {
		t.Fatal(err)
	}
	g.connect(t)
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return string(data)
}

func writeFiles(t testing.TB, dir string, files map[string]string) string {
	t.Helper()
	for name, text := range files {
		file := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestADB(t *testing.T) {
	t.Parallel()
	img := guesttest.Image(t, *boardFlag)
	overlay := writeFiles(t, t.TempDir(), syncedOverlay)
	img.Overlays = []string{overlay}
	g := bootWithADB(t, img)
	t.Run("shell", g.testShell)
	t.Run("terminal", g.testTerminal)
	t.Run("files", g.testFiles)
	t.Run("sockets", g.testSockets)
	t.Run("strangers", g.testStrangers)
	t.Run("root", g.testRoot)
	t.Run("sync", func(t *testing.T) { g.testSync(t, overlay) })
	t.Run("scripts", g.testScripts)
}

// testScripts has seinit test drive the guest as it would a board.
func (g *adbGuest) testScripts(t *testing.T) {
	g.tolerate(`property=persist.sys.x`)
	const refusal = "boot\nlog 'init second stage started'\ntolerate .\nmark\n! run setprop persist.sys.x 1\n"
	dir := writeFiles(t, t.TempDir(), map[string]string{
		"good.txtar": refusal + "denied 'property=persist.sys.x'\nrun getenforce\nstdout Enforcing\n",
		"bad.txtar":  refusal + "! denied 'property=persist.sys.x'\n",
	})
	r := g.Run(t, "", guesttest.Seinit(t), "test", "--adb", g.address, dir)
	if r.Status != 1 || !strings.Contains(r.Stdout, "1 passed, 1 failed") || !strings.Contains(r.Stdout, "forbidden denial") {
		t.Errorf("%+v", r)
	}
}

func (g *adbGuest) testShell(t *testing.T) {
	g.want(t, "2000 u:r:shell:s0", "shell", "echo $(id -u) $(id -Z)")
	r := g.Run(t, "in\n", "adb", "shell", "cat /dev/stdin; echo oops >&2; exit 7")
	if want := (qemu.Result{Stdout: "in\n", Stderr: "oops\n", Status: 7}); r != want {
		t.Errorf("got %+v, want %+v", r, want)
	}
	if r := g.Run(t, "", "adb", "shell", "kill -9 $$"); r.Status != 137 {
		t.Errorf("a killed shell: %+v", r)
	}
	data := noise(300_000)
	g.Run(t, data, "adb", "exec-in", "cat >/data/local/tmp/raw.part; mv /data/local/tmp/raw.part /data/local/tmp/raw")
	adbtest.Eventually(t, "exec-in", func() bool { return g.Run(t, "", "adb", "shell", "ls /data/local/tmp/raw").Status == 0 })
	if r := g.Run(t, "", "adb", "exec-out", "cat /data/local/tmp/raw"); r.Stdout != data {
		t.Errorf("exec-in and exec-out turned %d bytes into %d", len(data), len(r.Stdout))
	}
	if out := g.Must(t, "shell", "ps -AZ"); !regexp.MustCompile(`(?m)^u:r:adbd:s0 .*adbd`).MatchString(out) {
		t.Errorf("adbd is not in its domain:\n%s", out)
	}
}

func (g *adbGuest) testTerminal(t *testing.T) {
	ctx, cancel := qemu.WithTimeout(t.Context(), qemu.DefaultTimeout)
	defer cancel()
	cmd := g.Command(ctx, "adb", "shell")
	cmd.Env = append(cmd.Env, "TERM=vt220")
	terminal, err := pty.StartWithSize(cmd, &pty.Winsize{Rows: 31, Cols: 97})
	if err != nil {
		t.Fatal(err)
	}
	defer terminal.Close()
	screen := bufio.NewReader(terminal)
	expect := func(keys, want string) {
		t.Helper()
		fmt.Fprint(terminal, keys)
		for seen := ""; !strings.Contains(seen, want); {
			b, err := screen.ReadByte()
			if seen += string(b); err != nil {
				t.Fatalf("after %q, no %q in %q", keys, want, seen)
			}
		}
	}
	expect("", ":/ $ ")
	expect("echo $TERM $(stty size)\n", "vt220 31 97")
	// adb notices a new size only if it has no keys to send at that moment.
	expect("echo wa$((1))ting; until [ \"$(stty size)\" != '31 97' ]; do sleep 0.1; done; stty size\n", "wa1ting")
	if err := pty.Setsize(terminal, &pty.Winsize{Rows: 40, Cols: 120}); err != nil {
		t.Fatal(err)
	}
	expect("", "40 120")
	expect("sh -c 'echo as$((1+1))leep; exec sleep 1000'\n", "as2leep")
	expect("\x03", "$ ")
	expect("sh -c 'echo as$((1+2))leep; exec sleep 1234'\n", "as3leep")
	cancel()
	_ = cmd.Wait() // it was killed
	adbtest.Eventually(t, "the hang-up", func() bool {
		return g.Must(t, "shell", "pidof sleep | xargs -n1 -r sh -c 'cat /proc/$0/cmdline' | grep -c 1234 || true") == "0"
	})
}

func (g *adbGuest) testFiles(t *testing.T) {
	files := map[string]string{"empty": "", "one block": noise(64 << 10), "deep/er/naïve,1": "x", "large": noise(3<<20 + 1)}
	from, back := writeFiles(t, filepath.Join(t.TempDir(), "tree"), files), t.TempDir()
	date := time.Unix(1e9, 0)
	if os.Symlink("large", from+"/link") != nil || os.Chmod(from+"/empty", 0o700) != nil || os.Chtimes(from+"/empty", date, date) != nil {
		t.Fatal("cannot make the files")
	}
	g.Must(t, "push", from, "/data/local/tmp/")
	g.want(t, "777 2000 1000000000\nlarge", "shell", "cd /data/local/tmp/tree; stat -c '%a %u %Y' empty; readlink link")
	g.Must(t, "pull", "/data/local/tmp/tree", back)
	for name, want := range files {
		if got, err := os.ReadFile(filepath.Join(back, "tree", name)); err != nil || string(got) != want {
			t.Errorf("%s came back with %d of %d bytes: %v", name, len(got), len(want), err)
		}
	}
	g.refuses(t, "No such file", "pull", "/data/local/tmp/absent", back)
	g.refuses(t, "Permission denied", "push", from+"/large", "/data/misc/x")
	g.refuses(t, "Read-only file system", "push", from+"/large", "/vendor/etc/x")
	g.tolerate(`scontext=u:r:shell:s0 tcontext=u:object_r:system_data_file:s0 tclass=dir`)

	// A client that is killed in the middle of a file leaves the old one, and nothing else.
	endless := filepath.Join(t.TempDir(), "endless")
	if os.WriteFile(endless, nil, 0o644) != nil || os.Truncate(endless, 10<<30) != nil {
		t.Fatal("cannot make a sparse file")
	}
	g.Must(t, "shell", "mkdir /tmp/cut && echo old >/tmp/cut/file")
	push := g.Command(t.Context(), "adb", "push", endless, "/tmp/cut/file")
	if err := push.Start(); err != nil {
		t.Fatal(err)
	}
	adbtest.Eventually(t, "the push to begin", func() bool { return g.Must(t, "shell", "ls -A /tmp/cut") != "file" })
	_, _ = push.Process.Kill(), push.Wait()
	adbtest.Eventually(t, "the clean-up", func() bool { return g.Must(t, "shell", "ls -A /tmp/cut") == "file" })
	g.want(t, "old", "shell", "cat /tmp/cut/file")
}

// testSockets leads a port of the host to one of the guest, and that back to the host.
func (g *adbGuest) testSockets(t *testing.T) {
	echo, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer echo.Close()
	go func() {
		for c, err := echo.Accept(); err == nil; c, err = echo.Accept() {
			go func() { _, _ = io.Copy(c, c); c.Close() }()
		}
	}()
	target := fmt.Sprint("tcp:", echo.Addr().(*net.TCPAddr).Port)
	for _, socket := range []string{"tcp:7000", "localabstract:echo"} {
		g.Must(t, "reverse", socket, target)
		c, err := net.Dial("tcp4", "127.0.0.1:"+g.Must(t, "forward", "tcp:0", socket))
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		_ = c.SetDeadline(time.Now().Add(qemu.Scale(qemu.DefaultTimeout)))
		data, got := noise(1<<20), make([]byte, 1<<20)
		go func() { _, _ = io.WriteString(c, data) }()
		if _, err := io.ReadFull(c, got); err != nil || string(got) != data {
			t.Errorf("through %s: %v", socket, err)
		}
	}
	g.refuses(t, "cannot rebind", "reverse", "--no-rebind", "tcp:7000", target)
	g.Must(t, "reverse", "--remove", "localabstract:echo")
	if list := g.Must(t, "reverse", "--list"); !strings.HasSuffix(strings.TrimSpace(list), " tcp:7000 "+target) || strings.Contains(list, "echo") {
		t.Errorf("the list is %q", list)
	}
	g.Must(t, "reverse", "--remove-all")
	g.Must(t, "forward", "--remove-all")
}

func (g *adbGuest) testStrangers(t *testing.T) {
	stranger := adbtest.Start(t)
	stranger.Connect(t, g.address, "unauthorized")
	if r := stranger.Run(t, "", "adb", "shell", "id"); r.Status == 0 || !strings.Contains(r.Stderr, "unauthorized") {
		t.Errorf("a stranger's shell: %+v", r)
	}
	if r := stranger.Run(t, "", guesttest.Seinit(t), "sync", "--adb", g.address); r.Status == 0 || !strings.Contains(r.Stderr, "--adb-key") {
		t.Errorf("a stranger's sync: %+v", r)
	}
	g.want(t, "fine", "shell", "echo fine")
}

func (g *adbGuest) testRoot(t *testing.T) {
	dir := writeFiles(t, t.TempDir(), map[string]string{"hello": "#!/system/bin/sh\necho pushed\n"})
	g.refuses(t, "adb root", "remount")
	g.become(t, "root", "restarting adbd as root")
	g.want(t, "adbd is already running as root", "root")
	g.want(t, "0 u:r:shell:s0", "shell", "echo $(id -u) $(id -Z)")
	// A program that leaves the shell's domain keeps its output.
	if out := g.Must(t, "shell", "netcfg"); !strings.Contains(out, "10.0.2.15") {
		t.Errorf("netcfg printed %q", out)
	}

	// Only the policy stops root, and it stops push and pull as it does the shell.
	g.Must(t, "shell", "setprop persist.debug.x 1")
	g.refuses(t, "Permission denied", "pull", "/data/property/persistent_properties", dir)
	g.refuses(t, "Permission denied", "push", dir+"/hello", "/data/property/hello")
	g.tolerate(`scontext=u:r:shell:s0 tcontext=u:object_r:property_data_file:s0`)

	g.refuses(t, "Read-only file system", "push", dir+"/hello", "/vendor/bin/")
	g.want(t, "remount succeeded", "remount")
	g.Must(t, "push", dir+"/hello", "/vendor/bin/")
	g.Must(t, "push", dir+"/hello", "/vendor/firmware/new/hello")
	g.want(t, "pushed", "shell", "/vendor/bin/hello")
	if out := g.Must(t, "shell", "ls -lZ /vendor/firmware/new/hello"); !regexp.MustCompile(`^-rw-r--r-- .*:vendor_firmware_file:`).MatchString(out) {
		t.Errorf("a pushed file is %s", out)
	}
	g.Must(t, "shell", "rm -r /vendor/bin/hello /vendor/firmware/new")
	g.Must(t, "shell", "umask 077; echo secret >/data/local/tmp/roots")
	g.Must(t, "pull", "/data/local/tmp/roots", dir)
	// The device knows the path that a denial lacks.
	record := `avc: denied { read } for name="roots" ino=` + g.Must(t, "shell", "stat -c %i /data/local/tmp/roots") +
		" scontext=u:r:a:s0 tcontext=u:object_r:shell_data_file:s0 tclass=file\n"
	if r := g.Run(t, record, guesttest.Seinit(t), "denials", "--adb", g.address); !strings.Contains(r.Stdout, "/data/local/tmp/roots") {
		t.Errorf("denials: %+v", r)
	}
	g.become(t, "unroot", "restarting adbd as non root")
	g.want(t, "2000", "shell", "id -u")
	// The transfer that root's server held ready is not the shell's to use.
	g.refuses(t, "Permission denied", "pull", "/data/local/tmp/roots", dir)
	// Nor does a dead server's get in the way.
	g.Must(t, "shell", `for p in $(pidof adbd); do kill -9 $p 2>/dev/null && dead=$p; done; [ "$dead" ] && while [ -e /proc/$dead ]; do sleep 0.1; done`)
	g.Must(t, "pull", "/system/etc/mkshrc", dir)
}

func TestADBOnARelease(t *testing.T) {
	t.Parallel()
	img := guesttest.Image(t, "")
	img.Release, img.Overlays = true, []string{writeFiles(t, t.TempDir(), map[string]string{"vendor/build.prop": "persist.adb.tcp.port=5555\n"})}
	g := bootWithADB(t, img)
	// The switch acts at once. With nothing asked, adbd does not listen.
	for _, step := range [][2]string{{"0", ""}, {"5556", "5556"}, {"''", ""}, {"5555", "5555"}} {
		g.Must(t, "shell", "setprop persist.adb.tcp.port "+step[0])
		adbtest.Eventually(t, "the port "+step[0], func() bool {
			last := g.Must(t, "shell", "logcat -d -v raw -s adbd | grep 'on TCP port' | tail -n 1")
			return last == "listening on TCP port "+step[1] || step[1] == "" && strings.HasPrefix(last, "no longer")
		})
	}
	g.want(t, "adbd cannot run as root in production builds", "root")
	g.refuses(t, "only a debug image", "remount")
	g.Must(t, "shell", "setprop service.adb.root 1")
	g.want(t, "restarting in TCP mode port: 5555", "tcpip", "5555")
	adbtest.Eventually(t, "adbd's restart", func() bool {
		r, err := g.m.Run(t.Context(), "services adbd")
		return err == nil && regexp.MustCompile(`adbd +running +\d+ +\S+ +1 `).MatchString(r.Stdout)
	})
	g.connect(t)
	g.want(t, "2000 u:r:shell:s0", "shell", "echo $(id -u) $(id -Z)")
	if r := g.Run(t, "", guesttest.Seinit(t), "sync"); r.Status == 0 || !strings.Contains(r.Stderr, "only a debug image") {
		t.Errorf("sync: %+v", r)
	}
	g.Must(t, "push", g.Key, "/data/local/tmp/key")
	g.refuses(t, "Read-only file system", "push", g.Key, "/system/etc/key")
}

func TestNoKeyNoADB(t *testing.T) {
	t.Parallel()
	m, err := qemu.New(t.Context(), qemu.Options{Image: guesttest.Image(t, "")})
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	for _, name := range []string{adb.KeysFile, "/system/bin/adbd", "/system/bin/remount", "/system/etc/init/adbd.rc"} {
		if _, err := os.Lstat(m.Root() + name); err == nil {
			t.Errorf("the default image has %s", name)
		}
	}
}
