package devices

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/format/ueventdrc"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/uevent"
)

// WaitForBlock is ueventd for the first stage, before there is a policy. It makes
// the nodes and links of the block devices that an fstab calls paths, waiting up
// to timeout for them to appear. If some are still missing it returns them, with
// an error that says what was found instead.
//
// Call it even with no paths: with androidboot.boot_part_uuid, the links that it
// leaves are how ueventd knows the boot disk.
func WaitForBlock(log *klog.Logger, params bootparams.Params, paths []string, timeout time.Duration) (missing []string, err error) {
	s := search{
		Planner: Planner{Sys: uevent.Sys, Config: &ueventdrc.Config{}, Boot: NewBoot(params)},
		log:     log, missing: slices.Clone(paths),
	}
	s.Boot.Infer(paths)
	s.Boot.Inherit(s.Sys)
	if err := s.scan(); err != nil || len(s.missing) == 0 {
		return s.missing, err
	}
	if timeout == 0 {
		return s.missing, s.explain()
	}
	socket, err := uevent.Listen(1 << 20)
	if err != nil {
		return s.missing, err
	}
	defer socket.Close()
	log.Infof("waiting up to %v for %s", timeout, strings.Join(s.missing, ", "))
	for deadline := time.Now().Add(timeout); ; {
		if err := s.scan(); err != nil || len(s.missing) == 0 {
			return s.missing, err
		}
		if !time.Now().Before(deadline) {
			return s.missing, s.explain()
		}
		awaitBlockEvent(socket, deadline)
	}
}

func awaitBlockEvent(socket *uevent.Socket, deadline time.Time) {
	for seen := false; time.Now().Before(deadline); {
		e, err := socket.Read()
		seen = seen || e.Subsystem == "block" || errors.Is(err, uevent.ErrOverflow)
		if errors.Is(err, uevent.ErrEmpty) {
			if seen {
				return
			}
			socket.Wait(time.Until(deadline))
		}
	}
}

type search struct {
	Planner
	log     *klog.Logger
	maker   Maker
	missing []string
	seen    []uevent.Event
}

func (s *search) scan() error {
	found, err := s.Sys.Devices(uevent.Class("block"))
	if err != nil {
		return err
	}
	isMapped := func(name string) bool { return strings.HasPrefix(name, "/dev/block/mapper/") }
	if !s.Boot.searching() && len(s.missing) > 0 && !slices.ContainsFunc(s.missing, func(name string) bool { return !isMapped(name) }) {
		found = slices.DeleteFunc(found, func(e uevent.Event) bool { return !strings.HasPrefix(e.Name(), "dm-") })
	}
	slices.SortFunc(found, func(a, b uevent.Event) int { return strings.Compare(a.Path, b.Path) })
	s.seen = s.seen[:0]
	for _, e := range found {
		if s.Sys.Describe(&e) == nil { // else it has just gone
			s.seen = append(s.seen, e)
		}
	}
	bootPartition := s.findBootPartition()
	for _, e := range s.seen {
		nodes, _ := s.Plan(e) // a block device always has a name
		for _, node := range nodes {
			before, names := len(s.missing), node.Names()
			s.missing = slices.DeleteFunc(s.missing, func(p string) bool { return slices.Contains(names, path.Clean(p)) })
			if len(s.missing) == before && e.Path != bootPartition {
				continue
			}
			if err := s.make(node); err != nil {
				return err
			}
		}
	}
	return nil
}

// make fails only if the node cannot be made. A link that is taken belongs to an earlier disk.
func (s *search) make(node Node) error {
	if err := s.maker.Node(node); err != nil {
		return err
	}
	for _, link := range node.Links {
		if err := s.maker.Link(link); err != nil {
			s.log.Warnf("%v", err)
		}
	}
	return nil
}

// findBootPartition returns the boot partition's path below /sys when it first appears.
func (s *search) findBootPartition() string {
	for _, e := range s.seen {
		if !s.Boot.searching() {
			break
		}
		if e.Partition > 0 && e.PartitionUUID == "" {
			e.PartitionUUID = s.readUUID(e)
		}
		if s.Boot.Notice(e) {
			s.log.Infof("the boot partition is %s", e.Name())
			return e.Path
		}
	}
	return ""
}

func (s *search) readUUID(partition uevent.Event) string {
	i := slices.IndexFunc(s.seen, func(e uevent.Event) bool { return e.Path == path.Dir(partition.Path) })
	if i < 0 {
		return ""
	}
	disk := s.seen[i]
	node := s.node(disk, "/dev/block/"+disk.Name(), nil)
	err := s.maker.Node(node)
	var file *os.File
	if err == nil {
		file, err = os.Open(node.Path)
	}
	if err != nil {
		s.log.Warnf("cannot look for the boot partition on %s: %v", disk.Name(), err)
		return ""
	}
	defer file.Close()
	text, _ := s.Sys.Attribute(disk.Path, "queue/logical_block_size")
	sectorSize, _ := strconv.ParseInt(text, 10, 32)
	return partitionUUID(file, max(sectorSize, 512), partition.Partition)
}

func (s *search) explain() error {
	var seen []string
	for _, e := range s.seen {
		text := e.Name()
		if e.PartitionName != "" {
			text += "=" + e.PartitionName
		} else if host, _ := s.controllers(e.Path); host.kind != "" && e.Partition == 0 {
			text += " (on " + host.name + ")"
		}
		seen = append(seen, text)
	}
	var cause string
	switch {
	case len(seen) == 0:
		return errors.New("the kernel has no block device: is the disk's driver built in, or in the ramdisk's modules.load?")
	case s.Boot.searching():
		cause = "no partition has the UUID " + s.Boot.uuid + " of androidboot.boot_part_uuid"
	case !slices.ContainsFunc(s.missing, func(p string) bool { return strings.HasPrefix(p, byName) }):
		cause = "no such device"
	case !s.Boot.Given():
		cause = byName + " needs androidboot.boot_part_uuid or androidboot.boot_devices to name the boot disk"
	case s.Boot.uuid != "":
		cause = "no such partition on the boot disk " + s.Boot.disk
	default:
		cause = "no such partition on the boot devices " + strings.Join(s.Boot.controllers, ",")
	}
	return fmt.Errorf("%s; the kernel has %s", cause, strings.Join(seen, ", "))
}
