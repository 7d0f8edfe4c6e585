package toolbox

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/pkg/selinux/app"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

func restoreconCommand(args []string) error {
	given, paths, err := getoptLong(args, "RrFDnvXS", map[string]string{"cross-filesystems": "X", "store-digests": "S"})
	if err != nil {
		return err
	}
	if len(paths) == 0 {
		return ErrUsage
	}
	labels, problems := label.Load(tree.Device())
	if err := problems.Err(); err != nil {
		return err // part of the rules would give wrong labels
	}
	opts := restorecon.Options{
		Recursive: given.last("Rr") != 0, Force: given.has('F'), AppData: given.has('D'), DryRun: given.has('n'),
		CrossFilesystems: given.has('X'), LeaveDigests: !given.has('S'), App: app.DataLabels(tree.Device()), Changed: relabelPrinter(given),
	}
	return eachPath("restorecon", paths, func(path string) error { return restorecon.Restore(labels, path, opts) })
}

// relabelPrinter is nil without -v.
func relabelPrinter(given options) func(path, from, to string) {
	verb := "Relabeled"
	if !given.has('v') {
		return nil
	} else if given.has('n') {
		verb = "Would relabel"
	}
	return func(path, from, to string) {
		fmt.Printf("%s %s from %s to %s\n", verb, printable(path), cmp.Or(from, "no label"), to)
	}
}

// eachPath carries on after a failure, which it prints.
func eachPath(command string, paths []string, do func(path string) error) (status error) {
	for _, path := range paths {
		if err := do(path); err != nil {
			status = exitStatus(1)
			for line := range strings.SplitSeq(err.Error(), "\n") {
				fmt.Fprintf(os.Stderr, "%s: %s\n", command, line)
			}
		}
	}
	return status
}

func chcon(args []string) error {
	given, args, err := getopt(args, "hRv")
	if err != nil {
		return err
	}
	if len(args) < 2 {
		return ErrUsage
	}
	context := args[0]
	if err := source.StrayInContext(context); err != nil {
		return err
	}
	if strings.Count(context, ":") < 2 {
		return fmt.Errorf("%w: %q is not a context such as u:object_r:TYPE:s0", ErrUsage, context)
	}
	opts := restorecon.Options{Recursive: given.has('R'), CrossFilesystems: true, Changed: relabelPrinter(given)}
	return eachPath("chcon", args[1:], func(path string) (err error) {
		if given.last("hR") == 0 {
			if path, err = filepath.EvalSymlinks(path); err != nil {
				return err
			}
		}
		return restorecon.Set(context, path, opts)
	})
}
