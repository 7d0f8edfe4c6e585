package image

import (
	"cmp"
	"context"
	"crypto"
	"debug/elf"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/host/image/kernel"
	"github.com/seinit/seinit/internal/host/product"
)

// The files of a finished build.
const (
	diskFile     = "disk.img"
	ramdiskFile  = "ramdisk.img"
	emulatedTree = "qemu.dtb"
	rootFolder   = "root"
)

// A builder holds what the steps of one build share.
type builder struct {
	*product.Description
	board  *board.Board // the description's Machine
	cache  cache.Cache
	self   string        // identifies the code that builds, for cache keys
	signer crypto.Signer // nil unless the image is verified

	updateKeys [][]byte // those of --trust-key, in AVB's form

	emulatedConsole string // if another board's machine stands in for this one's

	overlays []fstree.Tree // the files of each of Layers
	packages *debian.Set
	kernel   *kernel.Kernel
	loader   boardLoader

	root    fstree.Tree // the device's files, all partitions together
	ramdisk fstree.Tree
	extras  fstree.Tree // other files that the result depends on
}

type step func(context.Context) error

func run(ctx context.Context, steps ...step) error {
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// Build returns the image that opts describe, building what the cache lacks.
// It is safe to call from several goroutines and processes at once.
func Build(ctx context.Context, opts Options) (*Image, error) {
	if opts.Android != "" {
		return BuildAndroid(ctx, opts, nil)
	}
	b, err := newBuilder(opts)
	if err == nil {
		err = run(ctx, b.gather, b.prepareForSync)
	}
	if err != nil {
		return nil, err
	}
	img, err := b.finish(ctx)
	if err == nil && opts.Factory != "" {
		err = addFactory(ctx, b.cache, img, opts.Factory)
	}
	return img, err
}

// gather collects the files of seinit's own system. What comes later replaces what came before.
func (b *builder) gather(ctx context.Context) error {
	return run(ctx,
		b.planVerification, b.readOverlays, b.addBase, b.addPolicy,
		// Debian's files, and the parts
		b.fetchPackages, b.addPartFiles, b.addPartPrograms, b.addDeviceTrees, b.addModules, b.addWholePackages,
		// The user's
		b.addOverlays, b.addGoPrograms,
		// What follows from all of those
		b.addLibraries, b.addEtc, b.applyFSConfigs, b.addKeys, b.addMounts, b.fillRamdisk, b.gatherExtras,
		b.refuseClashes, b.refuseStrayLinks, b.refusePrivateKeys, b.refuseClearData,
	)
}

// finish returns the image of the gathered files, from the cache if it is there.
func (b *builder) finish(ctx context.Context) (*Image, error) {
	content, err := b.contentKey()
	if err != nil {
		return nil, err
	}
	machine, err := json.Marshal(b.board)
	if err != nil {
		return nil, err
	}
	kernel := b.kernel.Image // whose path names its package
	if b.ownKernel() != "" {
		if kernel, err = (fstree.Tree{"/": fstree.HostFile(0, kernel)}).Digest(); err != nil {
			return nil, err
		}
	}
	key := cache.Key(b.self, content, b.packages.String(), string(machine), kernel, b.emulatedConsole)
	dir, err := getIntact(ctx, b.cache, "image-"+key, func(dir string) error {
		b.progress("Building the image for %s", b.board.Name)
		return cmp.Or(b.assemble(ctx, dir, content), b.root.Unchanged(), b.ramdisk.Unchanged(), b.extras.Unchanged())
	})
	if err != nil {
		return nil, err
	}
	return b.describe(dir, key)
}

func newBuilder(opts Options) (*builder, error) {
	d, err := opts.Describe()
	if err != nil {
		return nil, err
	}
	b := &builder{Description: d, board: d.Machine, root: fstree.New(), ramdisk: fstree.New(), extras: fstree.New()}
	if b.CacheDir, err = cache.Root(opts.CacheDir); err != nil {
		return nil, err
	}
	b.cache = cache.Builds(b.CacheDir)
	b.self, err = buildID()
	return b, err
}

// shipped returns the device's files less those that are to be removed.
func (b *builder) shipped() fstree.Tree {
	files := maps.Clone(b.root)
	for _, name := range b.Remove {
		files.Remove(name)
	}
	return files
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
		UBoot      board.UBoot
	}{b.board.Partitions, b.board.QEMU.DeviceTreeEdits, b.Remove, b.board.UBoot})
	if err != nil {
		return "", err
	}
	inputs := []string{string(layout), b.board.QEMU.Disk, b.kernelArguments(""), strconv.FormatBool(b.Release)}
	if b.signer != nil {
		inputs = append(inputs, fmt.Sprint(b.board.Name, b.AB, b.ImageVersion(), b.board.QEMU.Machine, b.board.QEMU.CPU, b.board.QEMU.CPUs, b.board.QEMU.MemoryMiB, b.usesFIT(), b.updateKeys))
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

func (b *builder) kernelArguments(rootUUID string) string {
	var more []string
	for _, p := range b.parts() {
		more = append(more, strings.Fields(p.Append)...)
	}
	return strings.TrimSpace(fmt.Sprintf(
		"console=%[1]s,%[2]d security=selinux printk.devkmsg=on panic=5 firmware_class.path=/vendor/firmware "+
			"androidboot.hardware=%[3]s androidboot.console=%[1]s androidboot.boot_part_uuid=%[4]s %[5]s",
		b.board.Console, b.board.Baud, b.board.Hardware, rootUUID, strings.Join(append(more, b.board.Append), " ")))
}

// describe returns the Image for a finished build in dir.
func (b *builder) describe(dir, key string) (*Image, error) {
	img := &Image{
		Board: b.board, Release: b.Release, Kernel: b.kernel.Image, KernelVersion: b.kernel.Version(),
		Ramdisk: filepath.Join(dir, ramdiskFile), Disk: filepath.Join(dir, diskFile), Root: filepath.Join(dir, rootFolder),
		Key: key, Origins: map[string]string{}, packages: b.packages.String(),
	}
	for _, o := range b.Layers {
		if o.Dir != "" {
			img.Overlays = append(img.Overlays, o.Name)
		}
	}
	for name, n := range b.root {
		if n.Origin != "" {
			img.Origins[name] = n.Origin
		}
	}
	if err := img.readPartitions(); err != nil {
		return nil, err
	}
	cmdline, err := os.ReadFile(filepath.Join(dir, cmdlineFile))
	if err != nil {
		return nil, err
	}
	img.Cmdline, img.Control = string(cmdline), b.standInControl()
	if b.signer != nil {
		img.Slot = filepath.Join(dir, slotFolder)
	}
	if len(b.board.Kernel.DeviceTrees) > 0 || img.Control != nil {
		img.DeviceTree = filepath.Join(dir, emulatedTree)
	}
	img.LoaderVerifies = b.loader.verifies
	if firmware := b.board.QEMU.Firmware; firmware.Path != "" {
		img.Firmware, err = b.hostPath(firmware)
	} else {
		img.OwnLoader, err = b.describeLoader(dir)
	}
	return img, err
}

func (img *Image) readPartitions() error {
	disk, err := os.Open(img.Disk)
	if err != nil {
		return err
	}
	defer disk.Close()
	table, err := gpt.Read(disk)
	if err != nil {
		return fmt.Errorf("%s: %w", img.Disk, err)
	}
	img.Partitions = nil
	for _, p := range table.Partitions {
		img.Partitions = append(img.Partitions, Partition{p.Name, p.GUID.String(), p.Offset, p.Size})
	}
	slices.SortFunc(img.Partitions, func(a, b Partition) int { return cmp.Compare(a.Offset, b.Offset) })
	return nil
}
