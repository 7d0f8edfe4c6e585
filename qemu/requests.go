package qemu

import (
	"context"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/uboot"
)

// shellRequest has a release image start its unprivileged shell.
const shellRequest = "androidboot.console_shell=1"

// requests returns the boot parameters by which we ask an image for what
// driving it takes. They leave its disk as it is shipped.
func requests(img *image.Image) []string {
	asked := []string{"androidboot.audit_console=1"}
	if img.Release {
		asked = append(asked, shellRequest)
	}
	return asked
}

// requestByDeviceTree is for a board whose loader takes the command line from
// the disk. It writes QEMU's device tree to file with what we ask for added,
// and returns the arguments that boot with it.
func requestByDeviceTree(ctx context.Context, qemu string, args []string, file string, img *image.Image, opts Options) ([]string, error) {
	// The run that only writes the tree has no console or monitor to connect to.
	dump := slices.Clone(args)
	for i, arg := range dump {
		if id, _, ok := strings.Cut(arg, ",fd="); ok && strings.HasPrefix(id, "socket,") {
			dump[i] = "null," + strings.TrimPrefix(id, "socket,")
		}
	}
	if err := uboot.DumpTree(ctx, qemu, dump, file); err != nil {
		return nil, err
	}
	if img.Control != nil {
		return append(args, "-dtb", file), img.Control.Apply(file, hostArguments(img, opts), true)
	}
	for _, param := range append(requests(img), "compatible=android,firmware") {
		name, value, _ := strings.Cut(strings.TrimPrefix(param, "androidboot."), "=")
		if _, err := hosttool.Run(ctx, "fdtput", "--auto-path", "--type", "s", "--", file, "/firmware/android", name, value); err != nil {
			return nil, err
		}
	}
	return append(args, "-dtb", file), nil
}
