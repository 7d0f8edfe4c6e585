// Package output writes what seinit's commands make. It replaces only what it
// can tell that seinit made, and a failure leaves the earlier output whole.
package output

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/seinit/seinit/internal/host/hosttool"
)

// maxHead is how much of a file is looked at to tell its kind.
const maxHead = 32 << 20

// A Kind is a sort of file that seinit writes.
type Kind struct {
	Name string // such as "a console log"
	// Is reports whether a file that starts with head is one of this kind.
	Is func(head []byte) bool
}

// Matching returns the kind of the files that a regular expression matches.
func Matching(name, pattern string) Kind {
	return Kind{name, func(head []byte) bool { return regexp.MustCompile(pattern).Match(head) }}
}

// ConsoleLog is what a guest printed. Even a quiet one shows a kernel message, a loader or a prompt.
func ConsoleLog() Kind {
	return Matching("a console log", `\[ *\d+\.\d{6}\] .*\r\n|\A\[ *0\.000000\] Booting Linux |U-Boot .*\r\n|Booting Linux .*\r\n|\A\S*:/ [#$] `)
}

// Check returns an error if writing the file name would destroy something of another kind.
func (k Kind) Check(name string) error {
	_, err := k.examine(name)
	return err
}

// examine also reports whether name is a terminal, a pipe or the like, which holds nothing.
func (k Kind) examine(name string) (stream bool, err error) {
	info, err := os.Stat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case err != nil:
		return false, err
	case info.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe|fs.ModeSocket) != 0, isDescriptor(name):
		return true, nil
	case !info.Mode().IsRegular():
		return false, fmt.Errorf("%s is not a plain file", name)
	case info.Size() > 0 && !k.Holds(name):
		return false, fmt.Errorf("%s is in the way, and is not %s; remove it, or name another file", name, k.Name)
	}
	return false, nil
}

// Holds reports whether the file name is of this kind.
func (k Kind) Holds(name string) bool {
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() {
		return false
	}
	f, err := os.Open(name)
	if err != nil {
		return false
	}
	defer f.Close()
	head, err := io.ReadAll(io.LimitReader(f, maxHead))
	return err == nil && k.Is(head)
}

// isDescriptor reports whether name is a file that the caller's shell has opened.
func isDescriptor(name string) bool {
	return name == "/dev/stdout" || name == "/dev/stderr" || strings.HasPrefix(name, "/dev/fd/") || strings.HasPrefix(name, "/proc/self/fd/")
}

// Create opens a file for output that is to be seen as it arrives.
func (k Kind) Create(name string) (*os.File, error) {
	stream, err := k.examine(name)
	switch {
	case err != nil:
		return nil, err
	case stream:
		return os.OpenFile(name, os.O_WRONLY|os.O_APPEND, 0)
	}
	return os.Create(name)
}

// Write gives a file its content, whole or not at all. A symlink is followed.
func (k Kind) Write(name string, data []byte) error {
	stream, err := k.examine(name)
	if err != nil {
		return err
	}
	write := func(f *os.File) error {
		_, err := f.Write(data)
		return err
	}
	if target, err := filepath.EvalSymlinks(name); err == nil && !stream {
		return hosttool.Replace(target, write)
	}
	f, err := k.Create(name)
	if err != nil {
		return err
	}
	return errors.Join(write(f), f.Close())
}
