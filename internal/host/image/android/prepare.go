package android

import (
	"context"
	"debug/elf"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// Device paths in a prepared tree.
const (
	Init  = "/system/bin/init"
	Shell = "/system/bin/sh"
	// ToolsDir holds the commands that are lent to the tree.
	ToolsDir = "/system/xbin"
	// SessionRC starts the console, and stands in for the framework.
	SessionRC = "/system/etc/init/seinit-rehearsal.rc"
	// Marker tells our init that hardware and programs are expected to be absent.
	Marker = "/system/etc/seinit/rehearsal"
)

const sessionRC = `# Added by seinit for a rehearsal.
service console /system/bin/sh
    override
    console console
    disabled
    user shell
    group shell log readproc
    seclabel u:r:shell:s0
    setenv HOSTNAME console
    setenv PATH /system/bin:/system/xbin:/vendor/bin

on init
    start console

# On a device the framework says this, long after the boot trigger.
on boot
    trigger seinit-rehearsed

on seinit-rehearsed
    setprop sys.boot_completed 1
`

// Options holds what is lent to a tree.
type Options struct {
	// Init replaces the tree's init. If it is nil the tree keeps its own.
	Init *fstree.Node
	// Tools are the files of ToolsDir, by name. "sh" is used if the tree has no shell.
	Tools map[string]*fstree.Node
	// Arch is the board's, "arm64" or "arm".
	Arch string
	// CacheDir keeps compiled policies.
	CacheDir string
	// Note is told of each difference from the device that the user should know of.
	Note func(format string, args ...any)
}

// Prepare changes a tree from Read so that it boots. It returns the kernel
// arguments that the device's boot loader would have given.
func Prepare(ctx context.Context, t fstree.Tree, opts Options) (arguments []string, err error) {
	dir, err := os.MkdirTemp("", "seinit-android-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	config, err := exportConfiguration(t, dir+"/root")
	if err != nil {
		return nil, err
	}
	contexts, problems := label.Load(config)
	if len(contexts.Rules()) == 0 {
		return nil, errors.Join(errors.New("the tree has no file_contexts, by which to label its files"), problems.Err())
	}
	if err := placeInit(t, opts); err != nil {
		return nil, err
	}
	if err := standInForAPEXes(ctx, t, opts); err != nil {
		return nil, err
	}
	if err := addSession(t, opts); err != nil {
		return nil, err
	}
	addMountPoints(t, contexts)
	dropUnlabelled(t, contexts, opts)
	// Init chooses among what is left.
	if config, err = exportConfiguration(t, dir+"/left"); err == nil {
		err = precompile(ctx, t, config, opts)
	}
	if err != nil {
		return nil, err
	}

	arguments = guessArguments(t)
	opts.Note("Kernel arguments guessed from the tree: %s", strings.Join(arguments, " "))
	if n := commentOut(t, isFstab, mountedFirst); n > 0 {
		opts.Note("Left out %d first_stage_mount lines of the fstabs: those partitions are part of the root", n)
	}
	if opts.Init == nil {
		if n := commentOut(t, IsRC, NeedsHardware); n > 0 {
			opts.Note("Left out %d rc lines of critical, reboot_on_failure and wait_for_prop, at which Android's init would stop", n)
		}
	}
	return arguments, nil
}

func mountedFirst(words []string) bool {
	return len(words) >= 5 && slices.Contains(strings.Split(words[4], ","), "first_stage_mount")
}

// NeedsHardware reports whether an rc line ends or blocks the boot when a
// program or a device is absent.
func NeedsHardware(words []string) bool {
	return words[0] == "critical" || words[0] == "reboot_on_failure" || words[0] == "wait_for_prop"
}

// exportConfiguration writes out what it takes to find the policy and contexts.
func exportConfiguration(t fstree.Tree, dir string) (tree.Root, error) {
	config := fstree.New()
	for _, name := range t.Paths() {
		n := t[name]
		if n.Type() == syscall.S_IFDIR || !strings.Contains(name, "/etc/selinux/") && path.Dir(name) != "/" && path.Dir(name) != "/odm" {
			continue
		}
		if _, err := config.Add(name, n.Copy()); err != nil {
			return tree.Root{}, err
		}
	}
	if err := config.Export(dir); err != nil {
		return tree.Root{}, err
	}
	return tree.Open(dir)
}

// placeInit leaves /init leading to the init that is to run. Before Android 10
// that is a file of the root.
func placeInit(t fstree.Tree, opts Options) error {
	if opts.Init == nil {
		return keepInit(t, opts.Arch)
	}
	name, ueventd := Init, "/system/bin/ueventd"
	if t.File(Init) == nil && t["/init.rc"] != nil && t["/system/etc/init/hw/init.rc"] == nil {
		name, ueventd = "/init", "/sbin/ueventd"
	}
	files := fstree.Tree{"/init": fstree.Symlink(Init), Marker: fstree.File(0o644, nil)}
	if files[name] = fstree.Program(opts.Init); t.File(ueventd) == nil {
		files[ueventd] = fstree.Symlink(name)
	}
	return t.PutAll(files)
}

func keepInit(t fstree.Tree, arch string) error {
	if t.File(Init) != nil {
		t["/init"] = fstree.Symlink(Init)
	}
	own := t.File("/init")
	if own == nil {
		return fmt.Errorf("the tree has no init of its own: there is neither %s nor /init", Init)
	}
	object, err := own.Object()
	switch {
	case err != nil:
		return err
	case object.Machine != elf.EM_ARM && (object.Machine != elf.EM_AARCH64 || arch != "arm64"):
		return fmt.Errorf("%s is built for %v, and the board is %s", own.Origin, object.Machine, arch)
	case object.Loader != "" && t.File(object.Loader) == nil:
		return fmt.Errorf("%s needs %s, which the tree lacks", own.Origin, object.Loader)
	}
	return nil
}

// useBootstrapBionic replaces the links to the linker and the C library, which
// lead into an APEX, with the copies that Android keeps for its earliest
// programs. They are moved, as few domains may look where they were, and this
// linker would. It reports whether there were any.
func useBootstrapBionic(t fstree.Tree) bool {
	var emptied []string
	for _, name := range t.Paths() {
		n := t[name]
		if n.Type() != syscall.S_IFLNK || !strings.HasPrefix(string(n.Data), "/apex/") {
			continue
		}
		if early := t.File(path.Join(path.Dir(name), "bootstrap", path.Base(name))); early != nil {
			t[name] = early.Copy()
			emptied = append(emptied, path.Dir(name)+"/bootstrap")
		}
	}
	for _, dir := range emptied {
		if strings.HasPrefix(dir, "/system/lib") {
			t.Remove(dir)
		}
	}
	return emptied != nil
}

func addSession(t fstree.Tree, opts Options) error {
	files := fstree.Tree{SessionRC: fstree.File(0o644, []byte(sessionRC))}
	for name, n := range opts.Tools {
		// Android's policies give su a domain of its own, ueventd is no command, and the log is the tree's own affair.
		if !slices.Contains([]string{"su", "ueventd", "log", "logcat"}, name) {
			files[path.Join(ToolsDir, name)] = fstree.Program(n)
		}
	}
	if t.File(Shell) == nil {
		files[Shell] = opts.Tools["sh"].Copy()
	}
	return t.PutAll(files)
}

// addMountPoints restores the empty folders and the links of the root, which
// most ways of unpacking lose. Whether a release has one shows in its labels.
func addMountPoints(t fstree.Tree, contexts *label.Contexts) {
	add := func(name string, typ label.Type, n *fstree.Node) {
		if _, known := contexts.Lookup(name, typ); known && t[name] == nil {
			t[name] = n
		}
	}
	for name := range strings.FieldsSeq(`acct apex bootstrap-apex config data_mirror debug_ramdisk dev linkerconfig mnt oem
		postinstall proc second_stage_resources storage sys tmp vendor`) {
		add("/"+name, label.Dir, fstree.Dir(0o755))
	}
	add("/bin", label.Symlink, fstree.Symlink("/system/bin"))
	add("/etc", label.Symlink, fstree.Symlink("/system/etc"))
	add("/metadata", label.Dir, fstree.Dir(0o771))
	add("/lost+found", label.Dir, fstree.Dir(0o700))
	t["/data"] = &fstree.Node{Mode: syscall.S_IFDIR | 0o771, UID: fstree.SystemID, GID: fstree.SystemID}
	for _, name := range []string{"/data/lost+found", "/metadata/lost+found"} {
		if parent := t[path.Dir(name)]; parent != nil && parent.Type() == syscall.S_IFDIR {
			add(name, label.Dir, fstree.Dir(0o700))
		}
	}
}

// dropUnlabelled removes what cannot have been on the device, such as the notes
// of whoever unpacked it.
func dropUnlabelled(t fstree.Tree, contexts *label.Contexts, opts Options) {
	var dropped []string
	for _, name := range t.Paths() {
		if t[name] != nil && len(contexts.Matches(name, label.Any)) == 0 && t.Remove(name) {
			dropped = append(dropped, name)
		}
	}
	if len(dropped) > 0 {
		opts.Note("Left out, as file_contexts has no label for them: %.500s", strings.Join(dropped, " "))
	}
}
