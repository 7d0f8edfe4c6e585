package toolbox

import (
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

func init() {
	register(
		Command{Name: "restorecon", Run: restoreconCommand, Usage: `[-DFnRv] [--cross-filesystems] [--store-digests] PATH...
Give files the labels that file_contexts asks for. Symlinks are not followed.
  -R  also all that is below, on the same file system
  -D  also apps' data, by seapp_contexts
  -F  also the folders of /data whose rules have not changed since last time
  -n  change nothing
  -v  print each change
  --store-digests  mark the folders of /data as done, as init does; needs CAP_SYS_ADMIN`},
		Command{Name: "chcon", Run: chcon, Usage: `[-hRv] CONTEXT PATH...
Give files a label, until the next restorecon -F.
  -h  a symlink itself, not its target
  -R  also all that is below, following no symlink
  -v  print each change`},
	)
}

// cutSwitches sets the switches among args, which may be joined as in -Rv, and
// returns the other arguments. Keys are letters, or long names with their dashes.
func cutSwitches(args []string, switches map[string]*bool) (rest []string, err error) {
	for i, arg := range args {
		if arg == "--" {
			return append(rest, args[i+1:]...), nil
		}
		if len(arg) < 2 || arg[0] != '-' {
			rest = append(rest, arg)
			continue
		}
		names := []string{arg}
		if arg[1] != '-' {
			names = strings.Split(arg[1:], "")
		}
		for _, name := range names {
			if switches[name] == nil {
				return nil, fmt.Errorf("%w: no option %s", ErrUsage, name)
			}
			*switches[name] = true
		}
	}
	return rest, nil
}

func restoreconCommand(args []string) error {
	opts, verbose := restorecon.Options{App: app.DataLabels(tree.Device())}, false
	var store bool
	paths, err := cutSwitches(args, map[string]*bool{
		"R": &opts.Recursive, "r": &opts.Recursive, "F": &opts.Force, "D": &opts.AppData, "n": &opts.DryRun, "v": &verbose,
		"--cross-filesystems": &opts.CrossFilesystems, "--store-digests": &store,
	})
	opts.LeaveDigests = !store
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
	if verb := "Relabeled"; verbose {
		if opts.DryRun {
			verb = "Would relabel"
		}
		opts.Changed = func(path, from, to string) { printRelabel(verb, path, from, to) }
	}
	return eachPath("restorecon", paths, func(path string) error { return restorecon.Restore(labels, path, opts) })
}

func printRelabel(verb, path, from, to string) {
	if strings.ContainsFunc(path, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		path = fmt.Sprintf("%q", path)
	}
	if from == "" {
		from = "no label"
	}
	fmt.Printf("%s %s from %s to %s\n", verb, path, from, to)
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
	var link, recursive, verbose bool
	args, err := cutSwitches(args, map[string]*bool{"h": &link, "R": &recursive, "v": &verbose})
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
	opts := restorecon.Options{Recursive: recursive, CrossFilesystems: true}
	if verbose {
		opts.Changed = func(path, from, to string) { printRelabel("Relabeled", path, from, to) }
	}
	return eachPath("chcon", args[1:], func(path string) (err error) {
		if !link && !recursive {
			if path, err = filepath.EvalSymlinks(path); err != nil {
				return err
			}
		}
		return restorecon.Set(context, path, opts)
	})
}
