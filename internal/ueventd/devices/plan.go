// Package devices gives devices their nodes and links in /dev, under Android's names.
package devices

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/ueventdrc"
	"github.com/seinit/seinit/internal/linux/uevent"
)

// Node is a device node, with the links to it.
type Node struct {
	Path         string
	Block        bool
	Major, Minor uint32
	ueventdrc.Access
	Links []Link
}

// Link is a symlink.
type Link struct{ Path, Target string }

// Names returns the node's path, then those of its links.
func (n Node) Names() []string {
	names := append(make([]string, 0, 1+len(n.Links)), n.Path)
	for _, l := range n.Links {
		names = append(names, l.Path)
	}
	return names
}

// Equal reports whether two nodes are alike in all, their links included.
func (n Node) Equal(o Node) bool {
	return n.Path == o.Path && n.Block == o.Block && n.Major == o.Major && n.Minor == o.Minor &&
		n.Access == o.Access && slices.Equal(n.Links, o.Links)
}

// Planner works out what a device should have in /dev. It changes nothing, so
// it is safe for concurrent use while its fields stay as they are.
type Planner struct {
	Sys    uevent.Sysfs
	Config *ueventdrc.Config
	Boot   *Boot
	// BootID names the second node that Android 11 and later give ashmem.
	BootID func() string
	// Removable gives each removable disk a link, by which it also gets a label apart from the system's disk.
	Removable bool
}

// Plan returns the nodes of a device: mostly one. With an error it returns those that it could name.
func (p *Planner) Plan(e uevent.Event) ([]Node, error) {
	if !e.HasNode {
		return nil, nil
	}
	if e.Subsystem == "block" {
		return []Node{p.node(e, "/dev/block/"+e.Name(), p.blockLinks(e))}, nil
	}
	var nodes []Node
	name, err := p.charName(e)
	if name != "" {
		nodes = append(nodes, p.node(e, name, nil))
		if e.DevName == "ashmem" && p.BootID != nil {
			if id := p.BootID(); id != "" {
				nodes = append(nodes, p.node(e, name+id, nil))
			}
		}
	}
	if err != nil || len(p.Config.Drivers) == 0 {
		return nodes, err
	}
	if naming, ok := p.Config.Drivers[path.Base(p.Sys.Link(e.Path, "device/driver"))]; ok {
		second, err := p.named(e, naming)
		if err != nil {
			return nodes, err
		}
		if second != name {
			nodes = append(nodes, p.node(e, second, nil))
		}
	}
	return nodes, nil
}

func (p *Planner) node(e uevent.Event, name string, links []Link) Node {
	n := Node{Path: name, Block: e.Subsystem == "block", Major: e.Major, Minor: e.Minor, Links: links}
	n.Access = p.Config.NodeAccess(n.Names())
	return n
}

// charName returns "" for a device that gets no node.
func (p *Planner) charName(e uevent.Event) (string, error) {
	if naming, ok := p.Config.Subsystems[e.Subsystem]; ok {
		return p.named(e, naming)
	}
	switch {
	case e.Subsystem == "usb" && e.DevName == "":
		return fmt.Sprintf("/dev/bus/usb/%03d/%03d", e.Minor/128+1, e.Minor%128+1), nil
	case e.Subsystem == "usb",
		e.Subsystem == "misc" && (strings.HasPrefix(e.DevName, "dm-user/") || e.DevName == "vfio/vfio"):
		return within("/dev", e.DevName)
	case p.Config.Legacy && e.Subsystem == "misc" && strings.HasPrefix(e.Name(), "log_"):
		return within("/dev/log", strings.TrimPrefix(e.Name(), "log_"))
	case strings.HasPrefix(e.Subsystem, "usb"):
		return "", nil
	}
	return within("/dev", e.Name())
}

func (p *Planner) named(e uevent.Event, naming ueventdrc.Naming) (string, error) {
	switch naming.From {
	case ueventdrc.FromDevPath:
		return within(naming.Dir, e.Name())
	case ueventdrc.FromSysName:
		// The device itself may choose this name, so it gets no folders.
		if name, err := p.Sys.Attribute(e.Path, "name"); err == nil {
			return within(naming.Dir, fileName(name))
		}
	}
	return within(naming.Dir, e.DevName)
}

func within(dir, name string) (string, error) {
	if !uevent.IsLocal(name) {
		return "", fmt.Errorf("the name %q does not stay within %s", name, dir)
	}
	return path.Join(dir, name), nil
}

// fileName makes any text, but for the empty one, a single element of a path.
func fileName(text string) string {
	if text == "." || text == ".." {
		return strings.Repeat("_", len(text))
	}
	name := []byte(text)
	for i, b := range name {
		if b == '/' || b < ' ' {
			name[i] = '_'
		}
	}
	return string(name)
}
