// Package cgroup mounts the control groups of Android's cgroups.json, gives each
// service a group by which its descendants are found, and applies task profiles.
package cgroup

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/setting"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	unified = "cgroup2" // the name of the version 2 hierarchy itself
	infoDir = "/dev/cgroup_info"
)

type controller struct {
	Controller, Path, Mode, UID, GID string
	NeedsActivation, Optional        bool

	version int
	mounted bool
	failure error // why it is not mounted
	managed bool  // a version 2 hierarchy whose controllers are in use
}

// Hierarchy is the system's control groups. It is safe for concurrent use.
type Hierarchy struct {
	// Profile, if set before Mount, is the one to follow.
	Profile release.Profile

	log         *klog.Logger
	root        tree.Root
	apiLevel    string
	controllers map[string]*controller
	tracker     *controller // holds a group for each service; nil if there is none
	byRC        bool        // there is no description
	profiles    func() *profiles

	mu       sync.Mutex
	serial   int
	lingered []string // groups that still had members when their service ended
}

// New returns a hierarchy that is yet to be loaded.
func New(log *klog.Logger, root tree.Root) *Hierarchy {
	h := &Hierarchy{log: log, root: root, controllers: map[string]*controller{}}
	h.profiles = sync.OnceValue(h.loadProfiles)
	return h
}

// Load reads the descriptions, before any other use. apiLevel is ro.product.first_api_level.
func (h *Hierarchy) Load(apiLevel string) {
	h.apiLevel = apiLevel
	type description struct {
		Cgroups  []*controller
		Cgroups2 *struct {
			Path, Mode, UID, GID string
			Controllers          []*controller
		}
	}
	for _, file := range readAll[description](h, "cgroups") {
		for _, c := range slices.DeleteFunc(file.Cgroups, isNil) {
			c.version, h.controllers[c.Controller] = 1, c
		}
		if v2 := file.Cgroups2; v2 != nil {
			h.controllers[unified] = &controller{
				Controller: unified, Path: v2.Path, Mode: v2.Mode, UID: v2.UID, GID: v2.GID,
				version: 2, managed: v2.Controllers != nil,
			}
			for _, c := range slices.DeleteFunc(v2.Controllers, isNil) {
				c.version, c.Path, h.controllers[c.Controller] = 2, path.Join(v2.Path, c.Path), c
			}
		}
	}
	if len(h.controllers) == 0 {
		h.byRC = true
		h.controllers["cpuacct"] = &controller{Controller: "cpuacct", Path: "/acct", version: 1}
		h.controllers["memory"] = &controller{Controller: "memory", Path: "/dev/memcg", version: 1}
	}
}

// adopt takes up the hierarchies that rc files have mounted, as they did up to
// Android 9, which had no cgroups.json. The caller holds the lock.
func (h *Hierarchy) adopt() {
	if !h.byRC {
		return
	}
	for name, c := range h.controllers {
		if c.mounted || unix.Access(c.Path+"/tasks", unix.F_OK) != nil {
			continue
		}
		if c.mounted = true; name == "cpuacct" && makeFolder(c.Path+parent) == nil {
			h.tracker = c
		}
	}
}

func isNil(c *controller) bool { return c == nil }

// readAll reads the system's file of a kind, that of the API level, and the
// vendor's. The later ones override.
func readAll[T any](h *Hierarchy, kind string) (files []T) {
	names := []string{"/system/etc/" + kind + ".json", "/vendor/etc/" + kind + ".json"}
	if h.apiLevel != "" {
		names = slices.Insert(names, 1, "/system/etc/task_profiles/"+kind+"_"+h.apiLevel+".json")
	}
	for _, name := range names {
		var file T
		text, err := h.root.ReadText(name)
		if err == nil {
			err = decode(name, text, &file)
		}
		if err == nil {
			files = append(files, file)
		} else if !errors.Is(err, fs.ErrNotExist) {
			h.log.Error(err)
		}
	}
	return files
}

func decode[T any](name, text string, into *T) error {
	err := json.Unmarshal([]byte(text), into)
	var offset int64
	if bad, ok := errors.AsType[*json.SyntaxError](err); ok {
		offset = bad.Offset
	} else if bad, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		offset = bad.Offset
	} else {
		return err
	}
	at := int(min(max(offset-1, 0), int64(len(text))))
	line, _, _ := strings.Cut(text[strings.LastIndexByte(text[:at], '\n')+1:], "\n")
	if stray := source.Stray(line); stray != nil {
		err = stray
	}
	return fmt.Errorf("%s:%d: %w", name, 1+strings.Count(text[:at], "\n"), err)
}

// Mount mounts what is described, and publishes it for Android's libraries.
// mkdir makes a folder with its label.
func (h *Hierarchy) Mount(table *ids.Table, mkdir func(dir string) error) {
	if h.byRC {
		h.log.Infof("there is no cgroups.json, so a service's descendants are known only by their process group, unless an rc file mounts /acct")
		return
	}
	names := slices.Sorted(maps.Keys(h.controllers))
	for _, name := range append([]string{unified}, names...) {
		c := h.controllers[name]
		if c == nil || c.mounted {
			continue
		}
		c.failure = h.mount(c, table)
		if c.mounted = c.failure == nil; !c.mounted && !c.Optional {
			h.log.Warnf("the %s cgroup is not set up: %v", name, c.failure)
		}
	}
	// Where there is a cpuacct, Android's policy lets init manage only that.
	for _, name := range []string{"cpuacct", unified} {
		if c := h.mounted(name); c != nil && h.tracker == nil {
			if err := makeFolder(c.Path + parent); err != nil {
				h.log.Error(err)
				continue
			}
			h.tracker = c
		}
	}
	err := mkdir(infoDir)
	if err == nil {
		err = os.WriteFile(infoDir+"/cgroup.rc", h.info(names), 0o444)
	}
	h.log.Check("publish the cgroups", err)
}

func (h *Hierarchy) mounted(name string) *controller {
	if c := h.controllers[name]; c != nil && c.mounted {
		return c
	}
	return nil
}

// usable returns a mounted controller, or the reason why there is none.
func (h *Hierarchy) usable(name string) (*controller, error) {
	switch c := h.controllers[name]; {
	case c != nil && c.mounted:
		return c, nil
	case c != nil && c.failure != nil:
		return nil, fmt.Errorf("the kernel refused to set up the version %d %s controller: %w", c.version, name, c.failure)
	}
	return nil, fmt.Errorf("the %s controller is not mounted: cgroups.json does not name it", name)
}

func (h *Hierarchy) mount(c *controller, table *ids.Table) error {
	const flags = unix.MS_NODEV | unix.MS_NOEXEC | unix.MS_NOSUID
	if c.version == 2 && c.Controller != unified && h.mounted(unified) == nil {
		return errors.New("the version 2 hierarchy is not mounted")
	}
	err := unix.Mkdir(c.Path, 0o755)
	if err == nil {
		err = c.own(table)
	} else if errors.Is(err, unix.EEXIST) {
		err = nil
	}
	switch {
	case err != nil:
	case c.Controller == unified:
		// Kernels before 5.7 lack the option.
		if !h.Profile.Has(release.RecursiveProtection) || unix.Mount("none", c.Path, unified, flags, "memory_recursiveprot") != nil {
			err = unix.Mount("none", c.Path, unified, flags, "")
		}
		if err == nil && c.managed {
			err = c.own(table)
		}
	case c.version == 2 && c.NeedsActivation:
		err = setting.Write(c.Path+"/cgroup.subtree_control", "+"+c.Controller)
	case c.Controller == "cpuset" && c.version == 1:
		// This is what the type "cpuset" stands for. A kernel without that type would ask for a module, which policy denies.
		err = unix.Mount("none", c.Path, "cgroup", flags, "cpuset,noprefix,release_agent=/sbin/cpuset_release_agent")
	case c.version == 1:
		err = unix.Mount("none", c.Path, "cgroup", flags, c.Controller)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", c.Path, err)
	}
	return nil
}

func (c *controller) own(table *ids.Table) error {
	if c.UID != "" && c.GID != "" {
		uid, err1 := rc.User(table, c.UID)
		gid, err2 := rc.Group(table, c.GID)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		if err := unix.Lchown(c.Path, int(uid), int(gid)); err != nil {
			return err
		}
	}
	if c.Mode == "" {
		return nil
	}
	mode, err := rc.Mode(c.Mode)
	if err != nil {
		return err
	}
	return unix.Chmod(c.Path, mode)
}

// info lays out cgroup.rc: a version and a count, then for each controller its
// version, flags, name and path.
func (h *Hierarchy) info(names []string) []byte {
	const formatVersion, nameSize, pathSize = 1, 16, 32
	number := binary.NativeEndian.AppendUint32
	out := number(number(nil, formatVersion), uint32(len(names)))
	for _, name := range names {
		c := h.controllers[name]
		var flags uint32
		for bit, set := range []bool{c.mounted, c.NeedsActivation, c.Optional} {
			if set {
				flags |= 1 << bit
			}
		}
		var text [nameSize + pathSize]byte
		copy(text[:nameSize-1], name)
		copy(text[nameSize:len(text)-1], c.Path)
		out = append(number(number(out, uint32(c.version)), flags), text[:]...)
	}
	return out
}
