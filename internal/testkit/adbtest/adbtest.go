// Package adbtest gives a test an adb server of its own, which has its own key
// and looks for no device by itself.
package adbtest

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/seinit/seinit/qemu"
)

// A Server ends with its test.
type Server struct {
	// Env leads adb and seinit to this server.
	Env []string
	// Key is the file with its public key.
	Key string
}

// FreePort returns a TCP port on 127.0.0.1 that nothing was using just now.
func FreePort(t testing.TB) int {
	t.Helper()
	l, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port
}

// Start returns once the server answers.
func Start(t testing.TB) *Server {
	t.Helper()
	home, port := t.TempDir(), FreePort(t)
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{Key: filepath.Join(home, ".android", "adbkey.pub"), Env: []string{
		"HOME=" + home, "XDG_CACHE_HOME=" + cache, "ANDROID_ADB_LOG_PATH=" + filepath.Join(home, "log"),
		fmt.Sprintf("ADB_SERVER_SOCKET=tcp:%d", port), "ADB_EMU=0", "ADB_MDNS=0", "ADB_USB=0", "ADB_VENDOR_KEYS=", "ANDROID_SERIAL=",
	}}
	if err := os.Mkdir(filepath.Dir(s.Key), 0o700); err != nil {
		t.Fatal(err)
	}
	s.Must(t, "keygen", strings.TrimSuffix(s.Key, ".pub"))
	server := s.Command(context.Background(), "adb", "server", "nodaemon")
	server.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = server.Process.Kill(), server.Wait() })
	Eventually(t, "the adb server's start", func() bool {
		c, err := net.Dial("tcp4", fmt.Sprint("127.0.0.1:", port))
		return err == nil && c.Close() == nil
	})
	return s
}

// Eventually asks until done says yes, and fails the test if that takes too long.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(qemu.Scale(qemu.DefaultTimeout)); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s", what)
		}
	}
}

// Command prepares adb, or a program that uses it.
func (s *Server) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(os.Environ(), s.Env...)
	return cmd
}

// Run runs a program to its end, with the given input.
func (s *Server) Run(t testing.TB, input, program string, args ...string) qemu.Result {
	t.Helper()
	ctx, cancel := qemu.WithTimeout(t.Context(), qemu.DefaultTimeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := s.Command(ctx, program, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		t.Fatalf("%s %q: %v\n%s%s", program, args, err, &stdout, &stderr)
	}
	return qemu.Result{Stdout: stdout.String(), Stderr: stderr.String(), Status: cmd.ProcessState.ExitCode()}
}

// Must runs adb, which has to succeed, and returns its output without the last line break.
func (s *Server) Must(t testing.TB, args ...string) string {
	t.Helper()
	r := s.Run(t, "", "adb", args...)
	if r.Status != 0 {
		t.Fatalf("adb %q: status %d\n%s%s", args, r.Status, r.Stdout, r.Stderr)
	}
	return strings.TrimSuffix(r.Stdout, "\n")
}

// Connect waits until the device at an address is in a state, such as "device".
func (s *Server) Connect(t testing.TB, address, state string) {
	t.Helper()
	Eventually(t, address+" to be "+state, func() bool {
		if strings.Contains(s.Must(t, "devices"), address+"\t"+state) {
			return true
		}
		s.Run(t, "", "adb", "disconnect", address)
		s.Run(t, "", "adb", "connect", address)
		return strings.Contains(s.Must(t, "devices"), address+"\t"+state)
	})
}
