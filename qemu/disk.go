package qemu

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/lossy"
)

const (
	sector = 512
	// backupGPT is the room at a disk's end that no partition can have.
	backupGPT = 33 * sector
)

// A disk is a machine's own writable copy of an image's disk.
type disk struct {
	dir          string
	path, format string   // for QEMU; path is empty if the image has no disk
	data         *os.File // Options.Data, locked
	extents      []extent
	chance       *rand.Rand
	// changed is whether the host has written to the disk, which is then not what its image and data say.
	changed bool
}

// An extent is a file in the disk's folder that holds its next bytes.
type extent struct {
	name string
	size int64
}

func newDisk(img *image.Image, opts Options) (*disk, error) {
	if img.Disk == "" {
		return &disk{}, nil
	}
	dir, err := os.MkdirTemp("", "seinit-qemu-")
	if err != nil {
		return nil, err
	}
	d := &disk{dir: dir}
	if err = d.fill(img, opts); err == nil {
		err = d.tellLoader(img, opts)
	}
	if err != nil {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}

func (d *disk) fill(img *image.Image, opts Options) error {
	src, err := os.Open(img.Disk)
	if err != nil {
		return err
	}
	defer src.Close()
	size, err := src.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if card := int64(opts.DiskMiB) << 20; card >= size {
		size = card
	} else if card != 0 {
		return fmt.Errorf("the image needs a disk of %d MiB", (size-1)>>20+1)
	}
	if opts.Data == "" {
		d.path, d.format, d.extents = filepath.Join(d.dir, "disk"), "raw", []extent{{"disk", size}}
		return copyRange(d.path, src, 0, size)
	}
	return d.splice(img, src, size, opts.Data)
}

// splice describes a disk whose data partition is a file of its own, so that
// the guest's writes are in that file however the run ends.
func (d *disk) splice(img *image.Image, src *os.File, size int64, data string) error {
	part, ok := img.Partition(gpt.DataPartition)
	if !ok {
		return fmt.Errorf("the image has no %s partition to keep in %s", gpt.DataPartition, data)
	}
	end := part.Offset + part.Size
	if part == img.Partitions[len(img.Partitions)-1] {
		end = size - backupGPT // the guest may grow it this far
	}
	data, err := filepath.Abs(data)
	if err != nil {
		return err
	}
	if d.data, err = openData(data, src, part, end-part.Offset); err != nil {
		return err
	}
	// A descriptor cannot quote a name, so it gets a link with a plain one.
	descriptor := fmt.Sprintf(`# Disk DescriptorFile
version=1
CID=fffffffe
parentCID=ffffffff
createType="monolithicFlat"
RW %d FLAT "head" 0
RW %d FLAT "data" 0
RW %d FLAT "tail" 0
`, part.Offset/sector, (end-part.Offset)/sector, (size-end)/sector)
	d.path, d.format = filepath.Join(d.dir, "disk.vmdk"), "vmdk"
	d.extents = []extent{{"head", part.Offset}, {"data", end - part.Offset}, {"tail", size - end}}
	return errors.Join(
		copyRange(filepath.Join(d.dir, "head"), src, 0, part.Offset),
		os.Symlink(data, filepath.Join(d.dir, "data")),
		copyRange(filepath.Join(d.dir, "tail"), src, end, size-end),
		os.WriteFile(d.path, []byte(descriptor), 0o600),
	)
}

// openData opens and locks the file for /data, creates it if need be, and makes
// it size bytes long. A file that is something else is left untouched.
func openData(path string, src *os.File, part gpt.Partition, size int64) (_ *os.File, err error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			f.Close()
		}
	}()
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, fmt.Errorf("%s is in use by another machine", path)
	}
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	switch have := info.Size(); {
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a plain file", path)
	case have == 0:
		if err := hosttool.CopySparse(f, 0, src, part.Offset, part.Size); err != nil {
			return nil, errors.Join(err, f.Truncate(0))
		}
	case have == size || have == part.Size: // even if damaged: that is for the guest to find
	case !isExt4(f):
		return nil, fmt.Errorf("%s is not an ext4 image; name a new file to have one made", path)
	case have > size+1<<20:
		return nil, fmt.Errorf("%s has %d MiB, and this disk has room for %d MiB of /data", path, have>>20, size>>20)
	case have > size:
		return f, nil
	}
	return f, f.Truncate(size)
}

func isExt4(f *os.File) bool {
	var magic [2]byte
	_, err := f.ReadAt(magic[:], 1024+56)
	return err == nil && magic == [2]byte{0x53, 0xef}
}

// copyRange makes a file of size bytes from those of src at offset, which may
// run out early.
func copyRange(path string, src *os.File, offset, size int64) error {
	dst, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(hosttool.CopySparse(dst, 0, src, offset, size), dst.Truncate(size), dst.Close())
}

func (d *disk) close() (err error) {
	if d.data != nil {
		err = errors.Join(d.data.Sync(), d.data.Close())
		d.data = nil
	}
	return errors.Join(err, os.RemoveAll(d.dir))
}

// open returns the disk as the guest sees it.
func (d *disk) open() (all lossy.Files, err error) {
	for _, e := range d.extents {
		file, err := os.OpenFile(filepath.Join(d.dir, e.name), os.O_RDWR, 0)
		if err != nil {
			return nil, errors.Join(err, all.Close())
		}
		all = append(all, lossy.File{File: file, Size: e.size})
	}
	return all, nil
}

func (d *disk) socket() string { return filepath.Join(d.dir, "nbd") }

// serve offers the disk over NBD for one boot, behind the cache of Options.LossyDisk
// unless seed is 0. Calling cut takes its power away.
func (d *disk) serve(seed uint64) (cut func() error, err error) {
	files, err := d.open()
	if err != nil {
		return nil, err
	}
	if d.chance == nil {
		d.chance = rand.New(rand.NewPCG(seed, 0))
	}
	serve := lossy.Serve
	if seed == 0 {
		serve = lossy.ServeWhole
	}
	server, err := serve(d.socket(), files)
	if err != nil {
		return nil, errors.Join(err, files.Close())
	}
	return func() error { return errors.Join(server.Cut(d.chance), files.Close()) }, nil
}

// files lists those of the extents.
func (d *disk) files() (paths []string) {
	for _, e := range d.extents {
		paths = append(paths, filepath.Join(d.dir, e.name))
	}
	return paths
}
