package test

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// eventually polls for what gives no event: a file, or another program's child.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(qemu.Scale(qemu.DefaultTimeout)); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s", what)
		}
	}
}

// A screen collects a program's output.
type screen struct {
	mu   sync.Mutex
	text []byte
	seen int
}

func (s *screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.text = append(s.text, p...)
	return len(p), nil
}

func (s *screen) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return string(s.text)
}

// expect waits for output that follows the last that was expected.
func (s *screen) expect(t *testing.T, pattern string) (match string) {
	t.Helper()
	re := regexp.MustCompile(pattern)
	eventually(t, pattern, func() bool {
		rest := s.String()[s.seen:]
		at := re.FindStringIndex(rest)
		if at != nil {
			match, s.seen = rest[at[0]:at[1]], s.seen+at[1]
		}
		return at != nil
	})
	return match
}

func newScreen(t *testing.T) *screen {
	s := &screen{}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the output:\n%s", s)
		}
	})
	return s
}

// seinit prepares the host tool to run in a folder with some files.
func seinit(t *testing.T, files map[string]string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), guesttest.Seinit(t), args...)
	cmd.Dir = t.TempDir()
	cmd.Env = append(os.Environ(), "TMPDIR="+t.TempDir())
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(cmd.Dir, name), []byte(text), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	return cmd
}

func TestConsole(t *testing.T) {
	t.Parallel()
	keyboard, tty, err := pty.Open()
	if err != nil {
		t.Fatal(err)
	}
	defer keyboard.Close()
	defer tty.Close()
	before := must(unix.IoctlGetTermios(int(tty.Fd()), unix.TCGETS))
	cmd, out := seinit(t, nil, "run"), newScreen(t)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = tty, tty, tty
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	if err := errors.Join(pty.Setsize(keyboard, &pty.Winsize{Rows: 31, Cols: 111}), cmd.Start()); err != nil {
		t.Fatal(err)
	}
	go func() { _, _ = io.Copy(out, keyboard) }()
	press := func(keys, answer string) {
		t.Helper()
		must(keyboard.WriteString(keys))
		out.expect(t, answer)
	}
	const prompt, redrawn = `:/ # `, "\r\x1b\\[K(?s:.*?):/ # "

	out.expect(t, "To leave, press Ctrl-A and then x")
	// The prompt comes early in the boot, and again below its last message.
	out.expect(t, `action \(boot-completed\)(?s:.*?)`+redrawn)
	press("dmesg -n 1; echo $((40+1))\r", `41\r\n(?s:.*?)`+prompt)
	press("stty size\r", `31 111\r\n(?s:.*?)`+prompt)
	if err := pty.Setsize(keyboard, &pty.Winsize{Rows: 42, Cols: 99}); err != nil {
		t.Fatal(err)
	}
	out.expect(t, redrawn)
	press("stty size\r", `42 99\r\n(?s:.*?)`+prompt)

	// Backspace, the left arrow and Ctrl-A edit the line, and the up arrow recalls it.
	press("cho $((6*9\x7f))\x1b[D\x1b[D7\x01e\r", `\n42\r\n(?s:.*?)`+prompt)
	press("\x1b[A\r", `\n42\r\n(?s:.*?)`+prompt)
	// Ctrl-C ends the guest's command, and nothing else.
	press("echo $((40+3)) | cat - /dev/tty\r", `\n43\r\n`)
	press("\x03", prompt)
	press("echo status $?\r", `status 130\r\n`)

	press("\x01x", "Power down")
	if err := cmd.Wait(); err != nil {
		t.Error(err)
	}
	if after := must(unix.IoctlGetTermios(int(tty.Fd()), unix.TCGETS)); *after != *before {
		t.Errorf("the terminal was left as %+v, and not %+v", after, before)
	}
}

// startBoard runs a machine that seinit knows nothing of but its serial device.
func startBoard(t *testing.T) (device string) {
	img := must(image.Build(t.Context(), guesttest.Options(guesttest.Image(t, ""))))
	cmd, out := exec.CommandContext(t.Context(), "qemu-system-aarch64",
		"-M", "virt", "-cpu", "cortex-a76", "-smp", "2", "-m", "512", "-nodefaults", "-display", "none", "-nic", "none",
		"-kernel", img.Kernel, "-initrd", img.Ramdisk, "-append", img.Cmdline, "-serial", "pty", "-snapshot",
		"-drive", "if=none,id=d,format=raw,file="+strings.ReplaceAll(img.Disk, ",", ",,"), "-device", "virtio-blk-device,drive=d",
	), newScreen(t)
	cmd.Stdout, cmd.Stderr = out, out
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's context kills it
	return out.expect(t, `/dev/pts/\d+`)
}

// TestSerial also covers the reports, as its scripts share one boot.
func TestSerial(t *testing.T) {
	t.Parallel()
	core := must(filepath.Abs("testdata/core.txtar"))
	cmd := seinit(t, map[string]string{
		"denial.txtar": "boot\nrun true\nrun setprop persist.sys.y '<&>'\n",
		"power.txtar":  "boot\npowercut\n",
		"skip.txtar":   "[serial] skip 'not here'\nboot\n",
	}, "test", "--serial", startBoard(t), "--junit", "reports/a, é.xml", core, ".")
	out, _ := cmd.CombinedOutput()
	for _, want := range []string{
		`PASS  .*core.txtar`,
		`FAIL: denial.txtar:3: exit status 1`,
		`last lines:(?s:.*)property=persist.sys.y`,
		`set_prop\(shell, system_prop\)`,
		`FAIL: power.txtar:2: this needs QEMU`,
		`1 passed, 2 failed, 1 skipped`,
	} {
		if !regexp.MustCompile(want).Match(out) || cmd.ProcessState.ExitCode() != 1 {
			t.Fatalf("want %s and status 1, got %v:\n%s", want, cmd.ProcessState, out)
		}
	}
	var report struct {
		Cases []struct {
			Name    string    `xml:"name,attr"`
			Failure string    `xml:"failure"`
			Skipped *struct{} `xml:"skipped"`
		} `xml:"testsuite>testcase"`
	}
	if err := xml.Unmarshal(must(os.ReadFile(cmd.Dir+"/reports/a, é.xml")), &report); err != nil {
		t.Fatal(err)
	}
	if c := report.Cases; len(c) != 4 || c[0].Name != "core" || c[0].Failure != "" || !strings.Contains(c[1].Failure, "'<&>'") || c[3].Skipped == nil {
		t.Errorf("the report has %+v", c)
	}
}

// emulators returns the /proc folders of the QEMUs that a process has started.
func emulators(parent int) (dirs []string) {
	for _, file := range must(filepath.Glob("/proc/[0-9]*/stat")) {
		stat, _ := os.ReadFile(file)
		if regexp.MustCompile(fmt.Sprintf(`^\d+ \(qemu-system.*\) [^Z] %d `, parent)).Match(stat) {
			dirs = append(dirs, filepath.Dir(file))
		}
	}
	return dirs
}

func TestNoQEMUIsLeftBehind(t *testing.T) {
	t.Parallel()
	// -S keeps the processors stopped, so these machines cost nothing.
	const script = "boot --wait none --qemu -S\nexec touch $SCRIPTDIR/up-%d\nwaitlog never\n"
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		cmd, out := seinit(t, map[string]string{
			"1.txtar": fmt.Sprintf(script, 1), "2.txtar": fmt.Sprintf(script, 2), "3.txtar": fmt.Sprintf(script, 3),
		}, "test", "-j2", "--junit", "report.xml", "."), newScreen(t)
		cmd.Stdout, cmd.Stderr = out, out
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		eventually(t, "two machines at once", func() bool { return len(must(filepath.Glob(cmd.Dir+"/up-*"))) == 2 })
		running := emulators(cmd.Process.Pid)
		if err := cmd.Process.Signal(signal); err != nil || len(running) != 2 {
			t.Fatalf("%v, with QEMUs %v", err, running)
		}
		_ = cmd.Wait()
		for _, dir := range running {
			eventually(t, "the end of "+dir, func() bool {
				stat, err := os.ReadFile(dir + "/stat")
				return err != nil || bytes.Contains(stat, []byte(") Z "))
			})
		}
		if signal == syscall.SIGKILL {
			continue
		}
		left := must(os.ReadDir(strings.TrimPrefix(cmd.Env[len(cmd.Env)-1], "TMPDIR=")))
		if _, err := os.Stat(cmd.Dir + "/report.xml"); err != nil || len(left) > 0 || cmd.ProcessState.ExitCode() != 130 {
			t.Errorf("after Ctrl-C: %v, report: %v, files left: %v", cmd.ProcessState, err, left)
		}
	}
}
