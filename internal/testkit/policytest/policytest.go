// Package policytest gives tests a small policy of Android's shape.
package policytest

import (
	_ "embed"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

// Platform is the policy, in CIL.
//
//go:embed platform.cil
var Platform string

// Compile returns cil as a binary policy of a format version, without checking
// its assertions.
func Compile(t testing.TB, version int, cil string) []byte {
	t.Helper()
	data, output, err := Secilc(t, cil, "-N", "-c", strconv.Itoa(version))
	if err != nil {
		t.Fatalf("secilc: %v\n%s", err, output)
	}
	return data
}

// Secilc runs the compiler on cil, and returns the policy and the messages.
func Secilc(t testing.TB, cil string, flags ...string) (policy []byte, output string, err error) {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "in.cil"), []byte(cil), 0o644); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command("secilc", append(flags, "-m", "-M", "true", "-G", "-o", "policy", "-f", os.DevNull, "in.cil")...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err == nil {
		policy, err = os.ReadFile(filepath.Join(dir, "policy"))
	}
	return policy, string(out), err
}

// WriteTree writes files, by device path, under dir.
func WriteTree(t testing.TB, dir string, files map[string]string) {
	t.Helper()
	texttest.Write(t, dir, 0o755, files)
}
