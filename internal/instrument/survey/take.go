package survey

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/linux/mountinfo"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// Program is the name under which an image is lent the survey.
const Program = "selinux_survey"

// Run writes a survey of the running system. It changes nothing.
func Run(out io.Writer) (err error) {
	w := walker{links: map[string][]string{}}
	if w.Services, err = servicelist.Fetch(); err != nil {
		return err
	}
	if w.Enforcing, err = selinux.Enforcing(); err != nil {
		return fmt.Errorf("SELinux is not running: %w", err)
	}
	contexts, problems := label.Load(tree.Device())
	if w.contexts = contexts; len(contexts.Rules()) == 0 {
		return cmp.Or(problems.Err(), errors.New("file_contexts has no rules"))
	}
	if w.mounts, err = readMounts(); err != nil {
		return err
	}
	if err := w.takeProcesses(); err != nil {
		return err
	}
	w.findLinks()
	w.visit("/", fs.ModeDir, "")
	return w.Write(out)
}

type walker struct {
	Survey
	contexts *label.Contexts
	mounts   map[string]bool     // whether each keeps a label for every file
	links    map[string][]string // the other names of block devices
}

// unread notes a failure, unless the file or process has merely gone.
func (w *walker) unread(err error) {
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ESRCH) {
		w.Unread = append(w.Unread, err.Error())
	}
}

// settledContext gives a child of init the time to reach its exec, until which
// it is in init's domain.
func settledContext(pid int) (context string, err error) {
	for range 20 {
		if context, err = selinux.ProcessContext(pid); err != nil || pid == 1 || selinux.Type(context) != "init" {
			break
		}
		time.Sleep(50 * time.Millisecond)
	}
	return context, err
}

func (w *walker) takeProcesses() error {
	const flagsField, kernelThread = 6, 0x200000 // after the name in stat; PF_KTHREAD
	entries, err := os.ReadDir("/proc")
	for _, e := range entries {
		pid, err := strconv.Atoi(e.Name())
		if err != nil {
			continue
		}
		stat, err := os.ReadFile("/proc/" + e.Name() + "/stat")
		var context string
		if err == nil {
			context, err = settledContext(pid)
		}
		_, rest, _ := strings.Cut(string(stat), "(")
		at := strings.LastIndex(rest, ")")
		fields := strings.Fields(rest[at+1:])
		if w.unread(err); err != nil || at < 0 || len(fields) <= flagsField || fields[0] == "Z" {
			continue
		}
		flags, _ := strconv.ParseUint(fields[flagsField], 10, 64)
		w.Processes = append(w.Processes, Process{pid, flags&kernelThread != 0, context, rest[:at]})
	}
	return err
}

func readMounts() (map[string]bool, error) {
	table, err := mountinfo.Read()
	mounts := map[string]bool{}
	for _, m := range table {
		// These can hold labels, but get them from the policy or from whoever uses them.
		own := slices.Contains([]string{"cgroup", "cgroup2", "debugfs", "tracefs", "pstore", "devpts", "bpf"}, m.Type)
		mounts[m.Dir] = !own && slices.Contains(m.SuperOptions, "seclabel")
	}
	return mounts, err
}

// findLinks finds the names by which ueventd may have labelled a block device.
func (w *walker) findLinks() {
	_ = filepath.WalkDir("/dev/block", func(name string, e fs.DirEntry, err error) error {
		if err == nil && e.Type() == fs.ModeSymlink {
			if target, err := filepath.EvalSymlinks(name); err == nil {
				w.links[target] = append(w.links[target], name)
			}
		}
		return nil // visit meets the same errors
	})
}

func (w *walker) visit(name string, mode fs.FileMode, parent string) {
	actual, err := selinux.FileLabel(name)
	labelled, isMount := w.mounts[name]
	if isMount && !labelled && errors.Is(err, syscall.ENOTSUP) {
		return
	}
	if w.unread(err); err != nil {
		return
	}
	w.Examined++
	kind := label.TypeOf(mode)
	f := File{Path: name, Class: classOf(kind), Label: actual, Parent: parent}
	if (labelled || !isMount) && !isAppData(name) {
		f.Want, _ = w.contexts.BestMatch(name, w.links[name], kind)
	}
	if typ := selinux.Type(actual); typ == "unlabeled" || typ == "device" && mode&fs.ModeDevice != 0 || f.Want != "" && f.Want != actual {
		w.Files = append(w.Files, f)
	}
	if !mode.IsDir() || isMount && !labelled || strings.HasPrefix(name, "/sys/") && !w.contexts.LabelsBelow(name) {
		return
	}
	entries, err := os.ReadDir(name)
	w.unread(err)
	for _, e := range entries {
		w.visit(path.Join(name, e.Name()), e.Type(), actual)
	}
}

// isAppData reports whether seapp_contexts, not file_contexts, labels a path.
func isAppData(name string) bool {
	rest, ok := strings.CutPrefix(name, "/data/")
	top, rest, _ := strings.Cut(rest, "/")
	return ok && (top == "data" && rest != "" || (top == "user" || top == "user_de") && strings.Contains(rest, "/"))
}

func classOf(t label.Type) string {
	if t == label.File || t == label.Dir {
		return t.String()
	}
	return t.String() + "_file"
}
