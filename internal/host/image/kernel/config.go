package kernel

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"iter"
	"os"
	"regexp"
	"strings"

	"github.com/ulikunitz/xz/lzma"

	"github.com/seinit/seinit/pkg/source"
)

// maxUnpacked bounds a kernel image or a module once it is decompressed.
const maxUnpacked = 256 << 20

type need struct {
	option, why string
	moduleOK    bool
}

func needs(arch string) []need {
	return []need{
		{option: strings.ToUpper(arch), why: "the board's architecture"},
		{option: "SECURITY_SELINUX", why: "SELinux itself"},
		{option: "SECURITY_NETWORK", why: "the label of a socket's peer"},
		{option: "AUDIT", why: "the log of denials"},
		{option: "BLK_DEV_INITRD", why: "the ramdisk"},
		{option: "BINFMT_ELF", why: "running programs"},
		{option: "MULTIUSER", why: "users and capabilities"},
		{option: "PROC_FS", why: "/proc"},
		{option: "SYSFS", why: "/sys"},
		{option: "TMPFS", why: "/dev"},
		{option: "TMPFS_XATTR", why: "labels in /dev"},
		{option: "UNIX98_PTYS", why: "/dev/pts"},
		{option: "UNIX", why: "the property service's socket"},
		{option: "FUTEX", why: "the Go runtime and properties"},
		{option: "EPOLL", why: "the Go runtime"},
		{option: "EVENTFD", why: "the Go runtime"},
		{option: "EFI_PARTITION", why: "the disk's partition table"},
		{option: "EXT4_FS", why: "the partitions", moduleOK: true},
		{option: "EXT4_FS_SECURITY", why: "labels on the partitions"},
	}
}

// Check reports every option that seinit needs and the kernel lacks.
func (k *Kernel) Check(arch string) error {
	name, text, err := k.config()
	if err != nil {
		return err
	}
	if m := configHeading.FindString(text); m != "" {
		_, _ = fmt.Sscanf(strings.Fields(m)[2], "%d.%d", &k.version[0], &k.version[1]) // the pattern has seen to it
	}
	k.options = map[string]string{}
	for _, line := range source.Lines(name, text) {
		option, value, _ := strings.Cut(line, "=")
		k.options[option] = value
	}
	var lacks strings.Builder
	for _, n := range needs(arch) {
		if value := k.options["CONFIG_"+n.option]; value != "y" && (value != "m" || !n.moduleOK) {
			fmt.Fprintf(&lacks, "\n  CONFIG_%s=y, for %s", n.option, n.why)
		}
	}
	if lacks.Len() > 0 {
		return fmt.Errorf("%s: the kernel needs:%s", name, lacks.String())
	}
	return nil
}

var configHeading = regexp.MustCompile(`(?m)^# Linux/\w+ \d+\.\d+`)

// Version returns the major and minor number that Check found, or zeros.
func (k *Kernel) Version() [2]int { return k.version }

// Has reports whether Check found an option, given without its CONFIG_, to be built in.
func (k *Kernel) Has(option string) bool { return k.options["CONFIG_"+option] == "y" }

func (k *Kernel) config() (name, text string, err error) {
	if k.configFile != "" {
		text, err := source.ReadFile(k.configFile)
		return k.configFile, text, err
	}
	image, err := os.ReadFile(k.Image)
	if err != nil {
		return "", "", err
	}
	if config := embeddedConfig(image); config != nil {
		return k.Image, string(config), nil
	}
	return "", "", fmt.Errorf("%s: cannot find the kernel's configuration: put it beside the image as config, or build with CONFIG_IKCONFIG=y", k.Image)
}

const (
	gzipMagic = "\x1f\x8b\x08"
	xzHeader  = 12
	xzMagic   = "\xfd7zXZ\x00"
)

// unpacked yields an image, and then each stream of gzip or xz within it, of which one is the kernel.
func unpacked(image []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		more := yield(image)
		for _, magic := range []string{gzipMagic, xzMagic} {
			// A decompressor holds the magic number too, before the stream.
			rest := image
			for range 8 {
				if i := bytes.Index(rest, []byte(magic)); more && i >= 0 {
					more, rest = yield(inflate(rest[i:])), rest[i+1:]
				}
			}
		}
	}
}

// embeddedConfig returns what CONFIG_IKCONFIG put in an image.
func embeddedConfig(image []byte) []byte {
	for data := range unpacked(image) {
		if i := bytes.Index(data, []byte("IKCFG_ST"+gzipMagic)); i >= 0 {
			return inflate(data[i+len("IKCFG_ST"):])
		}
	}
	return nil
}

// inflate returns as much as it can of the stream at the start of data.
// Whatever follows the stream makes an error, which is of no interest.
func inflate(data []byte) []byte {
	var r io.Reader
	var err error
	if bytes.HasPrefix(data, []byte(xzMagic)) && len(data) > xzHeader {
		// Package xz refuses the filter for ARM's branches. It changes no text, so the first block is read without it.
		block := data[min(len(data), xzHeader+4*(int(data[xzHeader])+1)):]
		r, err = lzma.Reader2Config{DictCap: 64 << 20}.NewReader2(bytes.NewReader(block))
	} else {
		r, err = gzip.NewReader(bytes.NewReader(data))
	}
	if err != nil {
		return nil
	}
	out, _ := io.ReadAll(io.LimitReader(r, maxUnpacked))
	return out
}
