package subcontext

import (
	"errors"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/linux/dac"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/builtins"
	"github.com/seinit/seinit/internal/pid1/rehearsal"
	"github.com/seinit/seinit/pkg/property"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// overrideOnly is the argument that asks for dac.OverrideOnly. vendor_init may not read the files that tell the release.
const overrideOnly = "dac_override"

// Main is the subprocess. args follow Argument.
func Main(args []string) int {
	log := klog.Open("init")
	var fd int
	err := errors.New("want a context and a descriptor")
	if len(args) >= 2 {
		fd, err = strconv.Atoi(args[1])
	}
	if err == nil {
		unix.Umask(0)
		footprint.PaceGC()
		root := tree.Device()
		if slices.Contains(args, overrideOnly) {
			_ = dac.OverrideOnly() // it spares only denials, and init reports the same failure
		}
		table, _ := ids.Load(root) // init has reported the problems, here and below
		local := &builtins.Local{
			Log: log, IDs: table, Confined: true, SetProperty: new(property.Client).Set, Limits: rehearsal.Inherit(args),
			Labels: sync.OnceValue(func() *label.Contexts { labels, _ := label.Load(root); return labels }),
		}
		err = serve(link(fd), func(words []string) error {
			defer footprint.TrimSoon()
			return log.Guard(words[0], func() error { return local.Run(words) })
		})
	}
	if errors.Is(err, io.EOF) {
		return 0
	}
	log.Errorf("vendor_init: %v", err)
	return 1
}

func serve(l link, run func(words []string) error) error {
	for {
		words, err := l.receive()
		if err != nil {
			return err
		}
		switch err = run(words); {
		case err == nil:
			err = l.send(succeeded)
		case errors.Is(err, fs.ErrNotExist):
			err = l.send(absent, err.Error())
		default:
			err = l.send(failed, err.Error())
		}
		if err != nil {
			return err
		}
	}
}
