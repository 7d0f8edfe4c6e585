// Package hosttool runs the programs that seinit needs on the host, and names the
// package to install when one is missing.
package hosttool

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Package returns the Debian package that has a program.
func Package(program string) string {
	switch program {
	case "mke2fs", "debugfs", "e2fsck", "resize2fs":
		return "e2fsprogs"
	case "qemu-system-aarch64":
		return "qemu-system-arm"
	case "qemu-img":
		return "qemu-utils"
	case "apt-get", "apt-cache":
		return "apt"
	case "mformat", "mmd", "mcopy":
		return "mtools"
	case "dtc", "fdtoverlay":
		return "device-tree-compiler"
	case "dpkg-deb":
		return "dpkg"
	case "go":
		return "golang-go"
	}
	return program
}

// Find returns the path of a program. It also looks in the sbin folders, which
// an ordinary user's PATH lacks.
func Find(program string) (string, error) {
	if path := lookPath(program); path != "" {
		return path, nil
	}
	// Naming the rest now spares the user from meeting them one by one.
	packages := []string{Package(program)}
	for _, other := range []string{"m4", "checkpolicy", "secilc", "debugfs", "qemu-system-aarch64"} {
		if lookPath(other) == "" && !slices.Contains(packages, Package(other)) {
			packages = append(packages, Package(other))
		}
	}
	return "", fmt.Errorf("%s is not installed; on Debian or Ubuntu: sudo apt-get install %s", program, strings.Join(packages, " "))
}

func lookPath(program string) string {
	for _, name := range []string{program, "/usr/sbin/" + program, "/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	return ""
}

// Self returns the path of the running program, even in a chroot with no /proc.
func Self() (string, error) {
	if path, err := os.Executable(); err == nil {
		return path, nil
	}
	path, err := exec.LookPath(os.Args[0])
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err != nil {
		return "", fmt.Errorf("cannot find this program's own file: %w", err)
	}
	return filepath.Abs(path)
}

// Command prepares a program to run with untranslated messages. One that is
// missing fails to start with Find's error.
func Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	path, err := Find(program)
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env, cmd.Err = append(os.Environ(), "LC_ALL=C"), err
	return cmd
}

// Output runs cmd and returns what it printed. An error includes its stderr.
func Output(ctx context.Context, cmd *exec.Cmd) (stdout, stderr string, err error) {
	var out, errOut bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &errOut
	if err = cmd.Run(); ctx.Err() != nil {
		err = ctx.Err()
	} else if err != nil && cmd.Err == nil {
		err = fmt.Errorf("%s: %w\n%s", filepath.Base(cmd.Path), err, strings.TrimSpace(errOut.String()))
	}
	return out.String(), errOut.String(), err
}

// Run runs a program and returns its stdout.
func Run(ctx context.Context, program string, args ...string) (string, error) {
	out, _, err := Output(ctx, Command(ctx, program, args...))
	return out, err
}

// GoBuild builds a package for the guest, as the go command names it in dir.
func GoBuild(ctx context.Context, dir, pkg, arch, out string) error {
	cmd := Command(ctx, "go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s", "-o", out, pkg)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOOS=linux", "GOARCH="+arch, "GOARM=7", "CGO_ENABLED=0")
	_, _, err := Output(ctx, cmd)
	return err
}
