package uevent

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

const partition = "add@/devices/x/sda/sda1\x00ACTION=add\x00DEVPATH=/devices/x/sda/sda1\x00SUBSYSTEM=block\x00" +
	"MAJOR=8\x00MINOR=1\x00DEVNAME=sda1\x00PARTN=1\x00PARTNAME=a=b\x00SEQNUM=7\x00"

func TestParse(t *testing.T) {
	want := Event{
		Action: "add", Path: "/devices/x/sda/sda1", Subsystem: "block",
		HasNode: true, Major: 8, Minor: 1, DevName: "sda1", Partition: 1, PartitionName: "a=b",
	}
	if got, err := Parse(partition); got != want || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	for old, bad := range map[string]string{
		"ACTION=add": "", "DEVPATH=/devices": "DEVPATH=/../etc", "DEVPATH=/": "DEVPATH=", "MAJOR=8": "MAJOR=-8",
		"MINOR=1": "", "SEQNUM=7": strings.Repeat("x", MaxMessage),
	} {
		if e, err := Parse(strings.Replace(partition, old, bad, 1)); err == nil {
			t.Errorf("accepted %.40q: %+v", bad, e)
		}
	}
}

func TestOnlyTheKernelIsBelieved(t *testing.T) {
	creds := func(pid int32, uid uint32) []byte { return unix.UnixCredentials(&unix.Ucred{Pid: pid, Uid: uid}) }
	broadcast := &unix.SockaddrNetlink{Groups: kernelGroup}
	if err := checkSender(broadcast, creds(0, 0)); err != nil {
		t.Error(err)
	}
	for name, err := range map[string]error{
		"a process's port":      checkSender(&unix.SockaddrNetlink{Pid: 9, Groups: kernelGroup}, creds(0, 0)),
		"unicast":               checkSender(&unix.SockaddrNetlink{}, creds(0, 0)),
		"relayed by the kernel": checkSender(broadcast, creds(9, 0)),
		"not root":              checkSender(broadcast, creds(0, 1000)),
		"no credentials":        checkSender(broadcast, nil),
	} {
		if err == nil {
			t.Errorf("believed: %s", name)
		}
	}
}

func TestSysfs(t *testing.T) {
	sys := Sysfs(texttest.Dir(t, map[string]string{
		"devices/x/sda1/uevent": "MAJOR=8\nMINOR=1\nDEVNAME=sda1\nPARTNAME=evil\nMAJOR=1\n",
		"class/block/sda1":      "-> ../../devices/x/sda1",
		"class/block/control":   "",
		"bus/pci/devices/x":     "-> ../../../devices/x",
		"dev/block/8:1":         "-> ../../devices/x/sda1",
	}))
	subsystems, err := sys.Subsystems()
	var found []Event
	for _, sub := range subsystems {
		events, _ := sys.Devices(sub)
		found = append(found, events...)
	}
	want := []Event{{Action: "add", Path: "/devices/x/sda1", Subsystem: "block"}, {Action: "add", Path: "/devices/x", Subsystem: "pci"}}
	if !slices.Equal(found, want) || err != nil {
		t.Fatalf("got %+v, %v", found, err)
	}
	if numbered, err := sys.Numbered(); len(numbered) != 1 || !numbered["/devices/x/sda1"] {
		t.Errorf("got %v, %v", numbered, err)
	}
	if err := sys.Describe(&found[0]); err != nil || found[0].Major != 8 {
		t.Errorf("a partition's name has replaced its number: %+v, %v", found[0], err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(partition)
	f.Add("move@/a\x00ACTION=move\x00DEVPATH=/a\x00DEVPATH_OLD=/b\x00FIRMWARE=x\x00MODALIAS=cpu:\n\x00")
	f.Fuzz(func(t *testing.T, message string) {
		e, err := Parse(message)
		if err == nil && (e.Action == "" || e.Name() == "" || strings.Contains(e.Path+"/"+e.OldPath+"/", "/../")) {
			t.Errorf("accepted %+v", e)
		}
	})
}
