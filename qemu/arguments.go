package qemu

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/board"
)

// logArguments put every denial on the console, with a timestamp by which to
// find its start, and turn a panic into a stop.
const logArguments = "loglevel=7 printk.time=1 sysctl.kernel.printk_ratelimit=0 panic=-1"

// processors returns the ways to run the board's processor, fastest first. Each
// is a program and its first arguments.
func processors(b *board.Board, hostArch string, kvm bool) [][]string {
	emulated := []string{b.Emulator(), "-accel", "tcg"}
	if b.QEMU.CPU != "" {
		emulated = append(emulated, "-cpu", b.QEMU.CPU)
	}
	// Only the virt machine can take the host's processor.
	if !kvm || hostArch != "arm64" || !strings.HasPrefix(b.QEMU.Machine, "virt") {
		return [][]string{emulated}
	}
	cpu := "host"
	if b.Arch == "arm" {
		cpu = "host,aarch64=off" // which not every processor offers
	}
	return [][]string{{"qemu-system-aarch64", "-accel", "kvm", "-cpu", cpu}, emulated}
}

func hostProcessors(b *board.Board) [][]string {
	kvm, err := os.OpenFile("/dev/kvm", os.O_RDWR, 0)
	if err == nil {
		kvm.Close()
	}
	return processors(b, runtime.GOARCH, err == nil)
}

// arguments returns all the others. The console is descriptor 3 and the monitor
// descriptor 4, so that no other user can reach them. A served disk is reached over NBD.
func arguments(img *image.Image, d *disk, opts Options, served bool) ([]string, error) {
	q := img.Board.QEMU
	args := []string{
		"-M", q.Machine, "-nodefaults", "-no-user-config", "-no-reboot", "-display", "none",
		"-smp", strconv.Itoa(max(q.CPUs, 1)), "-m", strconv.Itoa(memoryMiB(img, opts)),
		"-chardev", "socket,id=console,fd=3", "-chardev", "socket,id=monitor,fd=4", "-mon", "monitor,mode=control",
	}
	for range q.Serial {
		args = append(args, "-serial", "null")
	}
	args = append(args, "-serial", "chardev:console")
	args = append(args, kernelArguments(img, d, opts)...)

	// QEMU gives the last virtio device the lowest address, and so the first
	// name. The boot disk comes last to stay vda.
	virtio := map[string]string{board.DiskVirtioMMIO: "device", board.DiskVirtioPCI: "pci"}[q.Disk]
	if virtio == "" && len(opts.Disks) > 0 {
		return nil, fmt.Errorf("board %s has no bus for a further disk", img.Board.Name)
	}
	if opts.Hotplug && virtio != "" {
		args = append(args, "-device", "virtio-scsi-"+virtio+",id=hotplug")
	}
	for i := len(opts.Disks) - 1; i >= 0; i-- {
		id := "disk" + strconv.Itoa(i)
		args = append(args, "-drive", drive(id, "raw", opts.Disks[i]), "-device", "virtio-blk-"+virtio+",drive="+id+",serial="+id)
	}
	boot := drive("boot", d.format, d.path)
	if served {
		boot = "if=none,id=boot,format=raw,file.driver=nbd,file.server.type=unix,file.server.path=" + strings.ReplaceAll(d.socket(), ",", ",,")
		if virtio == "" { // A card has no cache to flush: a write lasts once it is acknowledged.
			boot += ",cache=writethrough"
		}
	}
	switch {
	case d.path == "":
	case q.Loader == board.FromROM: // which QEMU reads before it adds devices
		args = append(args, "-drive", strings.Replace(boot, "if=none", "if=sd", 1))
	case virtio == "":
		args = append(args, "-drive", boot, "-device", "sd-card,drive=boot")
	default:
		args = append(args, "-drive", boot, "-device", "virtio-blk-"+virtio+",drive=boot")
	}

	args = append(args, networkArguments(q, opts)...)
	return append(append(args, q.Args...), opts.Args...), nil
}

func memoryMiB(img *image.Image, opts Options) int {
	return cmp.Or(opts.MemoryMiB, img.Board.QEMU.MemoryMiB, 512)
}

func commandLine(img *image.Image, opts Options) string {
	return strings.TrimSpace(img.Cmdline + " " + hostArguments(img, opts))
}

// hostArguments are the kernel arguments that we add to the image's own.
func hostArguments(img *image.Image, opts Options) string {
	var words []string
	switch {
	case img.Firmware != "" && img.Control == nil: // the loader reads it from the disk
	case opts.Prepared == nil:
		words = append(strings.Fields(logArguments+" "+img.Board.QEMU.Append), requests(img, opts)...)
	case opts.Wait != WaitNone:
		// The rest of a prepared image's command line is left to its maker, who may be timing it.
		words = append(words, shellRequest)
	}
	return strings.TrimSpace(strings.Join(append(words, opts.Append), " "))
}

func kernelArguments(img *image.Image, d *disk, opts Options) []string {
	switch l := ownLoader(img, opts); {
	case img.Firmware != "":
		return []string{"-bios", img.Firmware}
	case l != nil && l.Program != "":
		return []string{"-kernel", l.Program, "-dtb", d.loaderTree()}
	case l != nil || img.Kernel == "": // the boot ROM reads the card
		return nil
	}
	args := []string{"-kernel", img.Kernel, "-append", commandLine(img, opts)}
	if img.Ramdisk != "" {
		args = append(args, "-initrd", img.Ramdisk)
	}
	if img.DeviceTree != "" {
		args = append(args, "-dtb", img.DeviceTree)
	}
	return args
}

// drive needs no flushes: what QEMU has written outlives it in the host's cache.
// Naming the file driver keeps a colon in path from being read as a protocol.
func drive(id, format, path string) string {
	return "if=none,cache=unsafe,id=" + id + ",format=" + format + ",file.driver=file,file.filename=" + strings.ReplaceAll(path, ",", ",,")
}
