package treepolicy

import (
	"path"
	"regexp"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// A KernelPath is a place in one of the file systems that are mounted below
// /proc and /sys, which store no labels.
type KernelPath struct {
	// FS and Inside are the file system and the path, as genfscon names them.
	FS, Inside string
	// Relabelled says that restorecon works there, so that file_contexts has the last word.
	Relabelled bool
	// OfProcess says that the file has the label of the process that it describes.
	OfProcess bool
}

// kernelMounts has the deepest first.
var kernelMounts = []struct {
	dir, fs    string
	relabelled bool
}{
	{"/sys/kernel/debug/tracing", "tracefs", true},
	{"/sys/kernel/tracing", "tracefs", true},
	{"/sys/kernel/debug", "debugfs", true},
	{"/sys/kernel/config", "configfs", false},
	{"/sys/kernel/security", "securityfs", false},
	{"/sys/firmware/efi/efivars", "efivarfs", false},
	{"/sys/fs/bpf", "bpf", false},
	{"/sys/fs/cgroup", "cgroup2", true},
	{"/sys/fs/fuse/connections", "fusectl", false},
	{"/sys/fs/pstore", "pstore", true},
	{"/sys/fs/selinux", "selinuxfs", false},
	{"/sys", "sysfs", true},
	{"/proc/sys/fs/binfmt_misc", "binfmt_misc", false},
	{"/proc", "proc", false},
}

var processFolder = regexp.MustCompile(`^/(\d+|self|thread-self)(/task/\d+)?(/|$)`)

// InKernel reports whether a device path lies in such a file system.
func InKernel(name string) (KernelPath, bool) {
	if !strings.Contains(name, "/sys") && !strings.Contains(name, "/proc") {
		return KernelPath{}, false
	}
	name = path.Clean(name)
	for _, m := range kernelMounts {
		if name != m.dir && !strings.HasPrefix(name, m.dir+"/") {
			continue
		}
		k := KernelPath{FS: m.fs, Inside: path.Join("/", name[len(m.dir):]), Relabelled: m.relabelled}
		if folder := processFolder.FindString(k.Inside); m.fs == "proc" && folder != "" {
			// Only what is in a process's net folder belongs to the kernel.
			k.Inside = "/" + k.Inside[len(folder):]
			k.OfProcess = !strings.HasPrefix(k.Inside, "/net/")
		}
		return k, true
	}
	return KernelPath{}, false
}

var classes = map[label.Type]string{
	label.File: "file", label.Dir: "dir", label.Char: "chr_file", label.Block: "blk_file",
	label.Symlink: "lnk_file", label.Socket: "sock_file", label.FIFO: "fifo_file",
}

// FileType returns the kind of file that a class stands for, or label.Any.
func FileType(class string) label.Type {
	for t, c := range classes {
		if c == class {
			return t
		}
	}
	return label.Any
}

// A Label is a file's context, and the statement that gives it.
type Label struct {
	Context string
	// Genfs is the genfscon statement that decides, or "" if file_contexts does.
	Genfs string
}

// LabelOf returns the label that a file has on the device, or none if the tree
// does not say. Either of policy and files may be nil.
func LabelOf(policy *binpolicy.Policy, files *label.Contexts, name string, t label.Type) Label {
	k, inKernel := InKernel(name)
	if files != nil && (!inKernel || k.Relabelled || policy == nil) {
		if context, ok := files.Lookup(name, t); ok {
			return Label{Context: context}
		}
	}
	if inKernel && policy != nil && !k.OfProcess {
		if g, ok := policy.Genfs(k.FS, k.Inside, classes[t]); ok {
			return Label{g.Context, "genfscon " + k.FS + " " + g.Prefix + " " + g.Context}
		}
	}
	return Label{}
}
