// Uevent is a guest program with which tests give ueventd work, and look at the result.
package main

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/selinux"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) == 0 {
		return errors.New("no command")
	}
	var n int
	if len(args) > 1 {
		n, _ = strconv.Atoi(args[1])
	}
	switch args[0] {
	case "list":
		return list()
	case "sync":
		return errors.Join(fence(), fence())
	case "storm":
		return storm(n)
	case "kill":
		return kill(n)
	case "options":
		return options()
	case "forge":
		return forge()
	case "firmware":
		return requestFirmware(args[1:])
	case "choose":
		fmt.Println("chosen-" + os.Getenv("FIRMWARE"))
		return nil
	case "withdraw":
		return unix.Unmount(classes, unix.MNT_DETACH)
	}
	return fmt.Errorf("no command %s", args[0])
}

// await polls, since the files of /proc and the exit of another's child have no event.
func await(done func() bool) {
	for !done() {
		time.Sleep(10 * time.Millisecond)
	}
}

func exists(name string) bool {
	_, err := os.Lstat(name)
	return err == nil
}

// list prints the nodes and links in /dev. It fails unless the nodes are those of
// the kernel's devices, and each link leads somewhere.
func list() error {
	const numbers = "/sys/dev/"
	var dev unix.Stat_t
	errs := []error{unix.Stat("/dev", &dev)}
	all, _ := filepath.Glob(numbers + "*/*")
	missing := map[string]bool{}
	for _, name := range all {
		missing[name] = true
	}
	err := filepath.WalkDir("/dev", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.Type()&(fs.ModeDir|fs.ModeDevice|fs.ModeSymlink) == 0 {
			return err
		}
		var st unix.Stat_t
		context, err := selinux.FileLabel(name)
		switch err = errors.Join(err, unix.Lstat(name, &st)); {
		case err != nil:
			return err
		case d.IsDir() && st.Dev != dev.Dev:
			return fs.SkipDir
		case d.IsDir():
			return nil
		}
		what, _ := os.Readlink(name)
		if what == "" {
			kind := "block"
			if d.Type()&fs.ModeCharDevice != 0 {
				kind = "char"
			}
			what = fmt.Sprintf("%s/%d:%d", kind, unix.Major(uint64(st.Rdev)), unix.Minor(uint64(st.Rdev)))
			if delete(missing, numbers+what); !exists(numbers + what) {
				errs = append(errs, fmt.Errorf("%s has no device", name))
			}
		} else if strings.HasPrefix(what, "/dev/") && !exists(what) {
			errs = append(errs, fmt.Errorf("%s leads nowhere", name))
		}
		fmt.Printf("%s %04o %d %d %s %s\n", name, st.Mode&0o7777, st.Uid, st.Gid, context, what)
		return nil
	})
	for _, name := range slices.Sorted(maps.Keys(missing)) {
		errs = append(errs, fmt.Errorf("%s has no node", name))
	}
	return errors.Join(append(errs, err)...)
}
