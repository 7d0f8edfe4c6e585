package qemu

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/uboot"
	"github.com/seinit/seinit/internal/linux/resume"
)

// shellRequest has a release image start its unprivileged shell.
const shellRequest = "androidboot.console_shell=1"

// requests returns the boot parameters by which we ask an image for what
// driving it takes. They leave its disk as it is shipped.
func requests(img *image.Image, opts Options) []string {
	asked := []string{"androidboot.audit_console=1"}
	if opts.Image.Android == "" {
		asked = append(asked, "androidboot."+resume.Param+"=1")
	}
	if img.Release {
		asked = append(asked, shellRequest)
	}
	if opts.needsAddress() {
		asked = append(asked, dhcpArgument)
	}
	if opts.ADBOverTCP {
		asked = append(asked, adb.PortArgument)
	}
	return asked
}

// withDeviceTree returns the arguments with a device tree of our making, if the
// boot needs one: for a loader, which takes the command line from the disk, or
// to carry what is lent to the guest.
func (m *Machine) withDeviceTree(ctx context.Context, qemu string, args []string) ([]string, error) {
	img, file := m.image, filepath.Join(m.disk.dir, "requests.dtb")
	if img.Firmware == "" && m.lent == nil {
		return args, nil
	}
	source := img.DeviceTree
	if img.Firmware != "" || source == "" {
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
		source = file
	}
	if img.Firmware != "" && img.Control != nil {
		if err := img.Control.Apply(file, hostArguments(img, m.opts), true); err != nil {
			return nil, err
		}
	}
	tree, err := dt.ReadFile(source)
	if err != nil {
		return nil, err
	}
	if img.Firmware != "" && img.Control == nil {
		android := uboot.Child(uboot.Child(tree.RootNode, "firmware"), "android")
		for _, param := range append(requests(img, m.opts), "compatible=android,firmware") {
			name, value, _ := strings.Cut(strings.TrimPrefix(param, "androidboot."), "=")
			android.Update(dt.PropertyString(name, value))
		}
	}
	if m.lent != nil {
		tree.RootNode.Children = append(tree.RootNode.Children, m.lent)
	}
	// Of two -dtb the last counts.
	return append(args, "-dtb", file), hosttool.Replace(file, func(f *os.File) error {
		_, err := tree.Write(f)
		return err
	})
}
