package image

import (
	"context"
	"crypto"
	"debug/elf"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/kernel"
)

// buildCacheLimit has room for some dozens of images.
const buildCacheLimit = 2 << 30

// The files of a finished build.
const (
	diskFile     = "disk.img"
	ramdiskFile  = "ramdisk.img"
	emulatedTree = "qemu.dtb"
	rootFolder   = "root"
)

// A builder holds what the stages of one build share.
type builder struct {
	Options
	board    *board.Board
	overlays []board.Overlay // the board's, then the user's
	cache    cache.Cache
	self     string // identifies the code that builds, for cache keys
	forSync  bool   // the files are for a device that has adbd already

	signer          crypto.Signer // nil unless the image is verified
	emulatedConsole string        // if another board's machine stands in for this one's

	packages *debian.Set
	kernel   *kernel.Kernel
	tuning   string // kernel arguments, each followed by a space

	root    fstree.Tree // the device's files, all partitions together
	ramdisk fstree.Tree
	extras  fstree.Tree // other files that the result depends on
}

// Build returns the image that opts describe, building what the cache lacks.
// It is safe to call from several goroutines and processes at once.
func Build(ctx context.Context, opts Options) (*Image, error) {
	if opts.Android != "" && (opts.AVBKey != "" || opts.AB) {
		return nil, errors.New("a rehearsal of an Android tree is not verified: leave out --avb-key and --ab")
	} else if opts.Android != "" {
		return BuildAndroid(ctx, opts, nil)
	} else if opts.KeepInit {
		return nil, errors.New("--keep-init needs --android, the tree whose init to keep")
	}
	b, err := newBuilder(opts)
	if err != nil {
		return nil, err
	}
	if err := b.gather(ctx); err != nil {
		return nil, err
	}
	if err := b.prepareForSync(); err != nil {
		return nil, err
	}
	return b.finish(ctx)
}

// gather collects the files of seinit's own system.
func (b *builder) gather(ctx context.Context) error {
	for _, stage := range []func(context.Context) error{
		b.planVerification, b.addBase, b.addOwnPrograms, b.addUpdater, b.addPolicy,
		b.fetchPackages, b.openKernel, b.hurryKernel, b.addDebianPrograms, b.addADB, b.addModules, b.addNetwork, b.addExtras,
		b.addOverlays, b.addAPEXSupport, b.addADBKeys, b.addEtc, b.startNetwork, b.addDNSProxy, b.addLibraries, b.stampBuildType, b.demandVerification, b.fillRamdisk, b.gatherExtras,
	} {
		if err := stage(ctx); err != nil {
			return err
		}
	}
	return nil
}

// finish returns the image of the gathered files, from the cache if it is there.
func (b *builder) finish(ctx context.Context) (*Image, error) {
	content, err := b.contentKey()
	if err != nil {
		return nil, err
	}
	dir, err := b.cache.Get(ctx, "image-"+cache.Key(b.self, content, b.packages.String()), func(dir string) error {
		b.progress("Building the image for %s", b.board.Name)
		return b.assemble(ctx, dir, content)
	})
	if err != nil {
		return nil, err
	}
	return b.describe(dir)
}

func newBuilder(opts Options) (*builder, error) {
	b := &builder{Options: opts, root: fstree.New(), ramdisk: fstree.New(), extras: fstree.New()}
	var err error
	if b.board, err = board.Load(opts.Board); err != nil {
		return nil, err
	}
	if b.overlays, err = openOverlays(b.board, opts.Overlays); err != nil {
		return nil, err
	}
	if b.CacheDir, err = cache.Root(opts.CacheDir); err != nil {
		return nil, err
	}
	b.cache = cache.Cache{Dir: filepath.Join(b.CacheDir, "builds"), Limit: buildCacheLimit}
	b.self, err = buildID()
	return b, err
}

// buildID identifies the running program, so that a changed seinit reuses
// nothing that an older one made. The Go linker's hash saves computing one.
func buildID() (string, error) {
	// The link leads to the running code even after a compiler has replaced the file.
	self := "/proc/self/exe"
	if _, err := os.Stat(self); err != nil {
		if self, err = hosttool.Self(); err != nil {
			return "", err
		}
	}
	if f, err := elf.Open(self); err == nil {
		defer f.Close()
		if note := f.Section(".note.go.buildid"); note != nil && note.Size > 64 {
			id, err := note.Data()
			return string(id), err
		}
	}
	return fstree.Tree{"/": fstree.HostFile(0, self)}.Digest()
}

func (b *builder) progress(format string, args ...any) {
	if b.Progress != nil {
		fmt.Fprintf(b.Progress, format+"\n", args...)
	}
}

func (b *builder) warn(format string, args ...any) { b.progress("warning: "+format, args...) }

// contentKey hashes all that decides the image's bytes, and no host path, so
// that it can also seed the disk's UUIDs.
func (b *builder) contentKey() (string, error) {
	layout, err := json.Marshal(struct {
		Partitions []board.Partition
		Edits      []board.DeviceTreeEdit
		Remove     []string
	}{b.board.Partitions, b.board.QEMU.DeviceTreeEdits, b.Remove})
	if err != nil {
		return "", err
	}
	inputs := []string{string(layout), b.board.QEMU.Disk, b.cmdline(""), strconv.FormatBool(b.Release)}
	if b.signer != nil {
		inputs = append(inputs, fmt.Sprint(b.board.Name, b.AB, b.ImageVersion(), b.board.QEMU.Machine, b.board.QEMU.CPU, b.board.QEMU.CPUs, b.board.QEMU.MemoryMiB, b.usesFIT()))
	}
	for _, t := range []fstree.Tree{b.root, b.ramdisk, b.extras} {
		digest, err := t.Digest()
		if err != nil {
			return "", err
		}
		inputs = append(inputs, digest)
	}
	return cache.Key(inputs...), nil
}

func (b *builder) cmdline(rootUUID string) string {
	return strings.TrimSpace(fmt.Sprintf(
		"console=%[1]s,%[2]d security=selinux printk.devkmsg=on panic=5 firmware_class.path=/vendor/firmware "+
			"androidboot.hardware=%[3]s androidboot.console=%[1]s androidboot.boot_part_uuid=%[4]s %[5]s",
		b.board.Console, b.board.Baud, b.board.Hardware, rootUUID, b.tuning+b.board.Append))
}

// describe returns the Image for a finished build in dir.
func (b *builder) describe(dir string) (*Image, error) {
	img := &Image{
		Board: b.board, Release: b.Release, Kernel: b.kernel.Image,
		Ramdisk: filepath.Join(dir, ramdiskFile), Disk: filepath.Join(dir, diskFile), Root: filepath.Join(dir, rootFolder),
		packages: b.packages.String(),
	}
	disk, err := os.Open(img.Disk)
	if err != nil {
		return nil, err
	}
	defer disk.Close()
	table, err := gpt.Read(disk)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", img.Disk, err)
	}
	for _, p := range table.Partitions {
		img.Partitions = append(img.Partitions, Partition{p.Name, p.GUID.String(), p.Offset, p.Size})
	}
	cmdline, err := os.ReadFile(filepath.Join(dir, cmdlineFile))
	if err != nil {
		return nil, err
	}
	img.Cmdline, img.Control = string(cmdline), b.control()
	if b.signer != nil {
		img.Slot = filepath.Join(dir, slotFolder)
	}
	if len(b.board.Kernel.DeviceTrees) > 0 || img.Control != nil {
		img.DeviceTree = filepath.Join(dir, emulatedTree)
	}
	if firmware := b.board.QEMU.Firmware; firmware.Path != "" {
		img.Firmware, err = b.hostPath(firmware)
	}
	return img, err
}
