package ueventd

import (
	"os"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/ueventd/devices"
)

// A device is what ueventd has done for one device of the kernel.
type device struct {
	path, subsystem string
	nodes           []devices.Node
	// inode is that of its folder in /sys, if rules set permissions there. It
	// tells a device that has been plugged in again from one that has stayed.
	inode uint64
	// unsure is set if ueventd was killed while at work on the device.
	unsure bool
}

func (d device) empty() bool { return len(d.nodes) == 0 && d.inode == 0 }

func (d device) equal(o device) bool {
	return d.inode == o.inode && d.unsure == o.unsure && slices.EqualFunc(d.nodes, o.nodes, devices.Node.Equal)
}

// devFolder is what the ledger needs of a devices.Maker.
type devFolder interface {
	Node(devices.Node) error
	Link(devices.Link) error
	RemoveNode(devices.Node) error
	RemoveLink(devices.Link) error
	ResetLabel() error
}

// A ledger makes /dev agree with its record of each device. By the time that a
// device is removed, /sys no longer tells which names it had.
type ledger struct {
	log     *klog.Logger
	dev     devFolder
	devices map[string]device // by path
	policy  uint64            // the stamp of the one whose labels the nodes have

	file    string   // keeps the record for the next ueventd
	journal *os.File // nil if it cannot be written
	records int
}

// adopt records a device whose nodes are made, and makes their links.
func (l *ledger) adopt(d device) {
	if !d.empty() {
		l.devices[d.path] = d
	}
	for _, node := range d.nodes {
		l.link(node)
	}
}

func (l *ledger) link(node devices.Node) {
	for _, link := range node.Links {
		l.log.Error(l.dev.Link(link))
	}
}

// put replaces what a device had, and sets its nodes' permissions afresh. An empty one is removed.
func (l *ledger) put(d device) { l.replace(d, true) }

// update is put that does not touch a node whose record stays the same.
func (l *ledger) update(d device) {
	if !d.equal(l.devices[d.path]) {
		l.replace(d, false)
	}
}

func (l *ledger) replace(d device, afresh bool) {
	old := l.devices[d.path]
	if old.empty() && d.empty() {
		return
	}
	// The journal hears of a name before it is made and forgets it after it has gone,
	// so that wherever ueventd is killed, the next knows of all that it left.
	if !old.empty() && !old.equal(d) {
		l.write(old) // without a commit: it is no longer sure
		l.removeAllBut(old, d)
	}
	if d.empty() {
		delete(l.devices, d.path)
	} else {
		l.devices[d.path] = d
	}
	l.write(d)
	for _, node := range d.nodes {
		if afresh || old.unsure || !slices.ContainsFunc(old.nodes, node.Equal) {
			l.log.Error(l.dev.Node(node))
			l.link(node)
		}
	}
	l.commit()
}

func (l *ledger) removeAllBut(old, kept device) {
	for _, node := range old.nodes {
		i := slices.IndexFunc(kept.nodes, func(n devices.Node) bool { return n.Path == node.Path })
		for _, link := range node.Links {
			if i < 0 || !slices.Contains(kept.nodes[i].Links, link) {
				l.log.Error(l.dev.RemoveLink(link))
			}
		}
		if i < 0 {
			l.log.Error(l.dev.RemoveNode(node))
		}
	}
}

// move follows a device, and those below it, to a new path. Their nodes keep their names.
func (l *ledger) move(from, to string) {
	if from == "" {
		return
	}
	moved := l.below(from)
	for _, path := range moved {
		d := l.devices[path]
		delete(l.devices, path)
		d.path = to + path[len(from):]
		l.devices[d.path] = d
	}
	if len(moved) > 0 {
		l.rewrite()
	}
}

// below returns in order the paths of the devices at and below parent. "" gives all.
func (l *ledger) below(parent string) []string {
	var paths []string
	for path := range l.devices {
		if isWithin(path, parent) {
			paths = append(paths, path)
		}
	}
	slices.Sort(paths)
	return paths
}

func isWithin(name, dir string) bool {
	rest, ok := strings.CutPrefix(name, dir)
	return ok && (rest == "" || rest[0] == '/')
}
