package toolbox

import (
	"flag"
	"fmt"
	"io"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/daemon/apprunner"
	"github.com/seinit/seinit/internal/format/appquery"
	"github.com/seinit/seinit/pkg/selinux/app"
	"github.com/seinit/seinit/pkg/tree"
)

// parseApp adds the flags that describe an app to flags, and parses args.
func parseApp(flags *flag.FlagSet, args []string) (*app.Contexts, app.App, error) {
	a := app.App{Boolean: app.KernelBoolean}
	var certs []string
	hasUID := false
	flags.SetOutput(io.Discard)
	flags.Func("uid", "", func(text string) error {
		uid, err := strconv.ParseUint(text, 10, 32)
		a.UID, hasUID = uint32(uid), true
		return err
	})
	flags.Func("cert", "", func(file string) error { certs = append(certs, file); return nil })
	flags.StringVar(&a.Seinfo, "seinfo", "default", "")
	flags.StringVar(&a.Name, "name", "", "")
	err := flags.Parse(args)
	if err != nil {
		return nil, a, fmt.Errorf("%w: %w", ErrUsage, err)
	}
	if !hasUID {
		return nil, a, fmt.Errorf("%w: --uid is missing", ErrUsage)
	}
	if a.Seinfo, err = appquery.Seinfo(tree.Device(), a, certs); err != nil {
		return nil, a, err
	}
	contexts, problems := app.Load(tree.Device())
	return contexts, a, problems.Err()
}

func applabel(args []string) error {
	var flags flag.FlagSet
	contexts, a, err := parseApp(&flags, args)
	if err != nil {
		return err
	}
	if flags.NArg() > 0 {
		return ErrUsage
	}
	line, err := appquery.Describe(contexts, a)
	if err == nil {
		fmt.Println(line)
	}
	return err
}

func runapp(args []string) error {
	var flags flag.FlagSet
	var groups []int
	flags.Func("groups", "", func(list string) error {
		for name := range strings.SplitSeq(list, ",") {
			gid, err := accounts().Group(name)
			if err != nil {
				return err
			}
			groups = append(groups, int(gid))
		}
		return nil
	})
	contexts, a, err := parseApp(&flags, args)
	if err != nil {
		return err
	}
	argv := flags.Args()
	if len(argv) == 0 || a.Name == "" {
		return ErrUsage
	}
	if !strings.Contains(argv[0], "/") {
		argv[0] = "/system/bin/" + argv[0]
	} else if argv[0], err = filepath.Abs(argv[0]); err != nil { // the app starts in its own folder
		return err
	}
	return apprunner.Exec(contexts, a, groups, argv)
}
