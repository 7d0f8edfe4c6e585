package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/setting"
)

// parent is the folder, in each hierarchy, that holds the services' groups.
const parent = "/init"

// Group is the control groups made for one start of a service.
type Group struct {
	// Unified is the version 2 group to start in, and Tasks the files by which to join the others.
	Unified string
	Tasks   []string

	h    *Hierarchy
	name string
	dirs []string // the tracker's first
	// settings write to Unified. They are kept for moveBelow.
	settings []func() error
}

func makeFolder(dir string) error {
	if err := os.Mkdir(dir, 0o755); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// NewGroup makes a group that nothing of an earlier start can be in. After an
// error it is still usable, but finds nobody.
func (h *Hierarchy) NewGroup(service string) (*Group, error) {
	h.mu.Lock()
	h.serial++
	service, _, _ = strings.Cut(service, " ")
	g := &Group{h: h, name: parent + "/" + service + "." + strconv.Itoa(h.serial)}
	h.adopt()
	tracker := h.tracker
	h.mu.Unlock()
	if tracker == nil {
		return g, nil
	}
	return g, g.add(tracker)
}

func (g *Group) add(c *controller) error {
	dir := c.Path + g.name
	if err := unix.Mkdir(dir, 0o755); err != nil {
		return &fs.PathError{Op: "mkdir", Path: dir, Err: err}
	}
	g.dirs = append(g.dirs, dir)
	if c.version == 2 {
		g.Unified = dir
	} else {
		g.Tasks = append(g.Tasks, dir+"/tasks")
	}
	return nil
}

// isIn reports whether the service has a group in the controller's hierarchy.
func (g *Group) isIn(c *controller) bool {
	return c.version == 2 && g.Unified != "" || slices.Contains(g.dirs, c.Path+g.name)
}

// moveBelow makes the version 2 group anew, inside dir. A process is in only one such group, so
// one that joined dir itself would leave its limits, and its descendants would not be found.
func (g *Group) moveBelow(dir string) error {
	if path.Dir(g.Unified) == dir {
		return nil
	}
	if !strings.HasSuffix(g.Unified, g.name) {
		return fmt.Errorf("%s cannot be joined: a service joins only one version 2 group", dir)
	}
	moved := path.Join(dir, path.Base(g.Unified))
	if err := os.MkdirAll(moved, 0o755); err != nil {
		return err
	}
	old := g.Unified
	g.dirs[slices.Index(g.dirs, old)], g.Unified = moved, moved
	err := os.Remove(old)
	for _, write := range g.settings {
		err = errors.Join(err, write())
	}
	return err
}

// set writes a file of the service's own group.
func (g *Group) set(c *controller, file, value string) error {
	if c.version == 1 {
		return c.set(c.Path+g.name, file, value)
	}
	write := func() error { return c.set(g.Unified, file, value) }
	g.settings = append(g.settings, write)
	return write()
}

// set writes a file of a group. A version 2 controller is switched on only once a group needs
// it: each costs time, and below the cpu controller a nice value counts only within its group.
func (c *controller) set(dir, file, value string) error {
	if c.version == 2 && unix.Access(dir+"/"+file, unix.F_OK) != nil {
		if err := c.activate(dir); err != nil {
			return fmt.Errorf("the kernel offers no version 2 %s controller: %w", c.Controller, err)
		}
	}
	return setting.Write(dir+"/"+file, value)
}

// activate gives dir the controller's files, by way of every group above it.
func (c *controller) activate(dir string) error {
	if len(dir) <= len(c.Path) {
		return nil
	}
	if err := c.activate(path.Dir(dir)); err != nil {
		return err
	}
	return setting.Write(path.Dir(dir)+"/cgroup.subtree_control", "+"+c.Controller)
}

// LimitMemory sets the limits, in bytes, that are not -1.
func (g *Group) LimitMemory(hard, soft, swappiness int64) error {
	g.h.mu.Lock()
	c, err := g.h.usable("memory")
	g.h.mu.Unlock()
	if err != nil {
		return err
	}
	if !g.isIn(c) {
		if err = makeFolder(c.Path + parent); err == nil {
			err = g.add(c)
		}
		if err != nil {
			return err
		}
	}
	files := []string{"memory.limit_in_bytes", "memory.soft_limit_in_bytes", "memory.swappiness"}
	if c.version == 2 {
		files = []string{"memory.max", "memory.low", "memory.swap.max"}
		if swappiness > 0 {
			swappiness, err = -1, errors.New("version 2 control groups have no swappiness but 0, which forbids swapping")
		}
	}
	for i, value := range []int64{hard, soft, swappiness} {
		if value != -1 {
			err = errors.Join(err, g.set(c, files[i], strconv.FormatInt(value, 10)))
		}
	}
	return err
}

// Members lists the pids in the group.
func (g *Group) Members() []string {
	if len(g.dirs) == 0 {
		return nil
	}
	list, _ := os.ReadFile(g.dirs[0] + "/cgroup.procs") // it may have been removed
	return strings.Fields(string(list))
}

// Signal signals the members that have left the process group pgid.
func (g *Group) Signal(sig unix.Signal, pgid int) {
	// This also catches a process that is just forking.
	if sig == unix.SIGKILL && len(g.dirs) > 0 && g.dirs[0] == g.Unified && setting.Write(g.Unified+"/cgroup.kill", "1") == nil {
		return
	}
	for _, word := range g.Members() {
		pid, _ := strconv.Atoi(word)
		if its, err := unix.Getpgid(pid); pid > 1 && (err != nil || its != pgid) {
			_ = unix.Kill(pid, sig)
		}
	}
}

// Remove removes the group. If it has members, and kill is set, it kills them
// and finishes in the background. Otherwise the group goes at a later call.
func (g *Group) Remove(kill bool) {
	h := g.h
	busy := slices.DeleteFunc(slices.Clone(g.dirs), removed)
	if len(busy) > 0 && kill {
		g.Signal(unix.SIGKILL, 0)
		h.log.Go("ending a service's descendants", func() {
			if err := g.drain(busy); err != nil {
				h.log.Error(err)
				h.linger(busy)
			}
		})
		return
	}
	h.linger(busy)
}

func (h *Hierarchy) linger(dirs []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lingered = append(slices.DeleteFunc(h.lingered, removed), dirs...)
}

func removed(dir string) bool { return !errors.Is(unix.Rmdir(dir), unix.EBUSY) }

func (g *Group) drain(dirs []string) error {
	for pause := time.Millisecond; pause < 30*time.Second; pause += pause/2 + time.Millisecond {
		time.Sleep(pause)
		if !slices.ContainsFunc(dirs, func(dir string) bool { return !removed(dir) }) {
			return nil
		}
		g.Signal(unix.SIGKILL, 0)
	}
	return fmt.Errorf("processes in %s outlive SIGKILL", dirs[0])
}
