package bench

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/host/image/android"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/instrument/benchmeter"
)

const probePath = "/system/bin/" + benchmeter.Program

// The marks that the rc file writes to the kernel log, which gives them their times.
const (
	markPrefix    = "mark: "
	markEarlyInit = "early-init"
	markInit      = "init"
	markBoot      = "boot"
)

// A workload turns a prepared tree into the system that is measured. It does
// the same whichever init the tree has.
type workload struct {
	// libraries are the file names that the tree's own init loads.
	libraries map[string]bool
	idle      time.Duration
	// scale is how many times over the tree's configuration is given.
	scale int
	// minimal leaves out the tree's rc files.
	minimal bool
	// bootOnly leaves out the probe and its services.
	bootOnly bool
}

func (w workload) apply(t fstree.Tree) error {
	t[android.Shell] = t[android.ToolsDir+"/sh"]
	t[probePath] = t[android.ToolsDir+"/"+benchmeter.Program]
	for _, name := range []string{android.ToolsDir, android.SessionRC, android.Marker} {
		t.Remove(name)
	}
	for _, name := range t.Select(w.unused) {
		delete(t, name)
	}
	edit := disarm
	if w.minimal {
		edit = onlyUeventd
	}
	if err := rewrite(t, android.IsRC, edit); err != nil {
		return err
	}
	if err := multiply(t, w.scale); err != nil {
		return err
	}
	_, err := t.Add(android.SessionRC, fstree.File(0o644, []byte(w.rc())))
	return err
}

// unused picks the programs, libraries and firmware that no boot here opens.
// Leaving them out only saves the time of making and copying the disk.
func (w workload) unused(name string) bool {
	used := path.Dir(name) == "/" || strings.Contains(name, "/etc/") || isProperties(name) || strings.HasSuffix(name, ".rc") ||
		strings.HasPrefix(name, "/system/") && w.libraries[path.Base(name)] ||
		slices.Contains([]string{android.Init, android.Shell, probePath, "/system/bin/ueventd"}, name)
	return !used
}

// librariesOfInit returns the file names of all that a tree's own init loads.
func librariesOfInit(t fstree.Tree) map[string]bool {
	names := map[string]bool{}
	var visit func(n *fstree.Node)
	visit = func(n *fstree.Node) {
		if n == nil {
			return
		}
		object, _ := n.Object() // what is no program loads nothing
		names[path.Base(object.Loader)] = true
		for _, lib := range object.Libraries {
			if !names[lib] {
				names[lib] = true
				for _, dir := range []string{"/system/lib64", "/system/lib64/bootstrap", "/system/lib", "/system/lib/bootstrap"} {
					visit(t.File(path.Join(dir, lib)))
				}
			}
		}
	}
	visit(t.File(android.Init))
	return names
}

// rewrite removes the files of which nothing is left.
func rewrite(t fstree.Tree, match func(name string) bool, edit func(text string) string) error {
	for _, name := range t.Select(match) {
		text, err := t.Text(name)
		if err != nil {
			return err
		}
		if edited := edit(text); edited == "" && text != "" {
			delete(t, name)
		} else {
			t[name] = fstree.File(0o644, []byte(edited))
		}
	}
	return nil
}

// disarm gives every action an event that never comes. The device's rc files
// are then read and kept as ever, but do not wait for hardware that is absent.
func disarm(text string) string {
	return android.MapLines(strings.ReplaceAll(text, "\\\n", " "), func(line string, words []string) string {
		if android.NeedsHardware(words) {
			return "# " + line // as a tree that keeps its init already has it
		}
		if words[0] != "on" {
			return line
		}
		isEvent := func(word string) bool { return word != "&&" && !strings.Contains(word, "property:") }
		if i := slices.IndexFunc(words[1:], isEvent); i >= 0 {
			words[i+1] = "never-" + words[i+1]
			return strings.Join(words, " ")
		}
		return "on never && " + strings.Join(words[1:], " ")
	})
}

// onlyUeventd leaves nothing of an rc file but that service.
func onlyUeventd(text string) (kept string) {
	keep := false
	android.MapLines(disarm(text), func(line string, words []string) string {
		if slices.Contains([]string{"service", "on", "import"}, words[0]) {
			keep = words[0] == "service" && slices.Contains(words[:min(2, len(words))], "ueventd")
		}
		if keep {
			kept += line + "\n"
		}
		return line
	})
	return kept
}

func (w workload) rc() string {
	var rc strings.Builder
	mark := func(name string) string { return fmt.Sprintf("    write /dev/kmsg \"<3>%s%s\"\\n\n", markPrefix, name) }
	// Only root may look at the page tables of init.
	const asShell = "    disabled\n    oneshot\n    user root\n    group root readproc\n    seclabel u:r:shell:s0\n"
	rc.WriteString("on early-init\n" + mark(markEarlyInit) + "    start ueventd\n")
	rc.WriteString("on init\n" + mark(markInit))
	rc.WriteString("on late-init\n    trigger boot\n")
	rc.WriteString("on boot\n" + mark(markBoot))
	if w.bootOnly {
		return rc.String()
	}
	rc.WriteString("    start bench-probe\n    setprop sys.boot_completed 1\n")
	fmt.Fprintf(&rc, "service bench-probe %s -c \"exec %s %v\"\n    console console\n%s", android.Shell, probePath, w.idle, asShell)
	fmt.Fprintf(&rc, "on property:%s=1\n    class_start bench\n", benchmeter.StartProperty)
	for i := range benchmeter.Services {
		fmt.Fprintf(&rc, "service bench-%d %s -c \"print >${%s}; read <${%s}\"\n    class bench\n%s",
			i, android.Shell, benchmeter.ReadyProperty, benchmeter.HoldProperty, strings.TrimPrefix(asShell, "    disabled\n"))
	}
	return rc.String()
}
