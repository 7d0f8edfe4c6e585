package cgroup

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/setting"
	"github.com/seinit/seinit/internal/pid1/spawn"
)

type attribute struct{ Name, Controller, File, FileV2 string }

type action struct {
	Name   string
	Params struct {
		Controller, Path, Name, Value, Slack, FilePath, Policy, Priority, Nice string
	}
}

// profile has either actions or the names of other profiles.
type profile struct {
	Name     string
	Actions  []action
	Profiles []string
}

type profiles struct {
	attributes map[string]attribute
	byName     map[string]profile
}

func (h *Hierarchy) loadProfiles() *profiles {
	type description struct {
		Attributes                  []attribute
		Profiles, AggregateProfiles []profile
	}
	all := &profiles{map[string]attribute{}, map[string]profile{}}
	for _, file := range readAll[description](h, "task_profiles") {
		for _, a := range file.Attributes {
			all.attributes[a.Name] = a
		}
		for _, p := range slices.Concat(file.Profiles, file.AggregateProfiles) {
			all.byName[p.Name] = p
		}
	}
	return all
}

// Effects is what task profiles ask of a process that is about to start.
type Effects struct {
	WritePID   []string // files that are to get its pid
	TimerSlack uint64
	Scheduler  *spawn.Scheduler
	Nice       *int

	joined map[string]string // the folder of its group, by controller
}

// ApplyProfiles does what can be done before the process exists, and returns
// the rest. It carries on past an error.
func (g *Group) ApplyProfiles(names []string, uid uint32) (Effects, error) {
	e := Effects{joined: map[string]string{}}
	err := g.applyAll(&e, names, uid, nil)
	return e, err
}

func (g *Group) applyAll(e *Effects, names []string, uid uint32, within []string) (err error) {
	const maxDepth = 8
	for _, name := range names {
		p, ok := g.h.profiles().byName[name]
		switch {
		case !ok:
			err = errors.Join(err, fmt.Errorf("task_profiles.json has no profile %q", name))
			continue
		case slices.Contains(within, name) || len(within) == maxDepth:
			return errors.Join(err, fmt.Errorf("profile %s contains itself, or is nested more than %d deep", name, maxDepth))
		}
		for _, a := range p.Actions {
			if bad := g.apply(e, a, uid); bad != nil {
				err = errors.Join(err, fmt.Errorf("profile %s: %s: %w", name, a.Name, bad))
			}
		}
		err = errors.Join(err, g.applyAll(e, p.Profiles, uid, append(within, name)))
	}
	return err
}

func (g *Group) apply(e *Effects, a action, uid uint32) error {
	switch p := a.Params; a.Name {
	case "JoinCgroup":
		return g.join(e, p.Controller, p.Path)
	case "SetTimerSlack":
		slack, err := rc.Int(p.Slack, 0, 1<<32-1)
		e.TimerSlack = uint64(slack)
		return err
	case "SetAttribute":
		return g.setAttribute(e, p.Name, p.Value)
	case "WriteFile":
		value := strings.ReplaceAll(p.Value, "<uid>", strconv.FormatUint(uint64(uid), 10))
		if value == "<pid>" {
			e.WritePID = append(e.WritePID, p.FilePath)
		} else if strings.Contains(value, "<pid>") {
			return errors.New("<pid> is unsupported as part of a longer value")
		} else {
			return setting.Write(p.FilePath, value)
		}
	case "SetSchedulerPolicy":
		return e.setScheduler(p.Policy, p.Priority, p.Nice)
	default:
		return errors.New("this action is unsupported")
	}
	return nil
}

func (g *Group) join(e *Effects, name, group string) error {
	c, err := g.h.usable(name)
	if err != nil {
		return err
	}
	dir := path.Join(c.Path, group)
	if c.version == 1 || g.Unified == "" {
		e.WritePID = append(e.WritePID, dir+"/cgroup.procs")
	} else if dir == c.Path {
		return nil // the service is below the root already
	} else if err := g.moveBelow(dir); err != nil {
		return err
	}
	e.joined[name] = dir
	return nil
}

// setAttribute writes to the group that the process will be in.
func (g *Group) setAttribute(e *Effects, name, value string) error {
	a, ok := g.h.profiles().attributes[name]
	c := g.h.mounted(a.Controller)
	if !ok || c == nil {
		return fmt.Errorf("the attribute %q is not defined, or its controller is not mounted", name)
	}
	if c.version == 2 && a.FileV2 != "" {
		a.File = a.FileV2
	}
	joined := e.joined[a.Controller]
	if joined == "" && g.isIn(c) {
		return g.set(c, a.File, value)
	}
	return c.set(cmp.Or(joined, c.Path), a.File, value)
}

func (e *Effects) setScheduler(policy, priority, nice string) error {
	names := []string{
		unix.SCHED_NORMAL: "SCHED_OTHER", unix.SCHED_FIFO: "SCHED_FIFO", unix.SCHED_RR: "SCHED_RR",
		unix.SCHED_BATCH: "SCHED_BATCH", unix.SCHED_IDLE: "SCHED_IDLE",
	}
	s := spawn.Scheduler{Policy: slices.Index(names, policy)}
	switch {
	case s.Policy < 0 || policy == "":
		return fmt.Errorf("unknown policy %q", policy)
	case s.Policy == unix.SCHED_FIFO || s.Policy == unix.SCHED_RR:
		n, err := rc.Int(priority, 1, 99)
		if err != nil {
			return err
		}
		s.Priority = int(n)
	case nice != "":
		n, err := rc.Int(nice, -20, 19)
		if err != nil {
			return err
		}
		e.Nice = new(int(n))
	}
	e.Scheduler = &s
	return nil
}
