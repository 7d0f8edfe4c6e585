package mounts

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/fstab"
)

// These tests cover the decisions. What mounts is tested in guests.

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644)); err != nil {
		t.Fatal(err)
	}
	return path
}

func manager(debug bool, cmdline string) (*Manager, *bytes.Buffer) {
	var log bytes.Buffer
	return New(Config{Log: klog.New("init", &log), Debug: debug, Params: bootparams.Params{Cmdline: bootparams.ParseCmdline(cmdline)}}), &log
}

func entry(t *testing.T, line string) fstab.Entry {
	t.Helper()
	entries, problems := fstab.Parse("fstab", line)
	if problems != nil {
		t.Fatal(problems)
	}
	return entries[0]
}

func TestOnlyBlankIsBlank(t *testing.T) {
	if _, err := exec.LookPath("mke2fs"); err != nil {
		t.Skip("mke2fs is not installed")
	}
	for _, c := range []struct {
		name, head, kind string
		blank, unclean   bool
	}{
		{"whole", "", kindExt, false, false},
		{"superblock lost", strings.Repeat("\x00", 4096), kindExt, false, true},
		{"garbage", strings.Repeat("junk", 1024), "", false, false},
		{"half erased", strings.Repeat("\x00\xff", 2048), "", false, false},
		{"wiped", strings.Repeat("\x00", 1<<20), "", true, false},
		{"erased flash", strings.Repeat("\xff", 1<<20), "", true, false},
	} {
		path := filepath.Join(t.TempDir(), "fs")
		if out, err := exec.Command("mke2fs", "-q", "-t", "ext4", "-b", "4096", "-L", "cache", path, "200M").CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			t.Fatal(err)
		}
		_, err = f.WriteString(c.head)
		got, err2 := inspect(path)
		if err := errors.Join(err, err2, f.Close()); err != nil {
			t.Fatal(err)
		}
		if got.kind != c.kind || got.blank != c.blank || got.unclean != c.unclean || errors.Is(got.suits("ext4"), errBlank) != c.blank {
			t.Errorf("%s: got %+v", c.name, got)
		}
		if c.head == "" && (got.label != "cache" || got.blocks*got.blockSize != 200<<20 || got.suits("f2fs") == nil) {
			t.Errorf("%s: got %+v", c.name, got)
		}
	}
}

func TestSwapKeepsForeignData(t *testing.T) {
	text := strings.Repeat("precious", 1<<14)
	path := write(t, filepath.Join(t.TempDir(), "swap"), text)
	err := makeSwap(path)
	if after, _ := os.ReadFile(path); err == nil || string(after) != text {
		t.Errorf("error %v, unchanged %v", err, string(after) == text)
	}
}

func TestAdmit(t *testing.T) {
	for _, c := range []struct {
		flags, want string
		debug       bool
		refused     bool
	}{
		{"verify", `"verify" demands verification`, false, true},
		{"avb=vbmeta", "without verification", true, false},
		{"forceencrypt=footer", `"forceencrypt" demands encryption`, false, true},
		{"fileencryption", "without encryption", true, false},
		{"slotselect", "androidboot.slot_suffix", true, true},
		{"checkpoint=fs", `"checkpoint" is unsupported`, false, false},
	} {
		m, log := manager(c.debug, "")
		e := entry(t, "/dev/a /a ext4 ro "+c.flags)
		_ = m.admit(e)
		err := m.admit(e)
		said := log.String()
		if err != nil {
			said += err.Error()
		}
		if (err != nil) != c.refused || strings.Count(said, c.want) != 1 {
			t.Errorf("%s: error %v, log %q; want %q once", c.flags, err, log, c.want)
		}
	}
}

func TestSlotsAndAlternatives(t *testing.T) {
	file := write(t, filepath.Join(t.TempDir(), "fstab"), `
/dev/a /a ext4 ro slotselect
/dev/b /a f2fs ro slotselect_other
/dev/misc /misc emmc defaults defaults
overlay /a overlay lowerdir=/a:/b defaults
/devices/usb* auto vfat defaults voldmanaged=usb:auto
`)
	m, _ := manager(false, "androidboot.slot=b")
	entries, err := m.ReadFstab(file)
	var got [][]string
	for _, v := range fstab.Volumes(entries) {
		var devices []string
		for _, e := range v {
			devices = append(devices, e.Device)
		}
		got = append(got, devices)
	}
	if diff := cmp.Diff([][]string{{"/dev/a_b", "/dev/b_a"}, {"overlay"}}, got); diff != "" || err != nil {
		t.Errorf("error %v, diff:\n%s", err, diff)
	}
}

func TestDeviceTreeFstab(t *testing.T) {
	dir := t.TempDir()
	write(t, dir+"/fstab/compatible", "android,fstab\x00")
	for _, node := range []string{"firmware", "odm", "vendor"} {
		for name, value := range map[string]string{"dev": "/dev/" + node, "type": "ext4", "mnt_flags": "ro", "fsmgr_flags": "wait"} {
			write(t, dir+"/fstab/"+node+"/"+name, value+"\x00")
		}
	}
	write(t, dir+"/fstab/firmware/mnt_point", "/vendor/firmware\x00")
	write(t, dir+"/fstab/odm/status", "disabled\x00")
	entries, problems := deviceTreeFstab(dir)
	if problems != nil || len(entries) != 2 || entries[0].MountPoint != "/vendor" || entries[1].Device != "/dev/firmware" || !entries[1].FirstStage {
		t.Errorf("got %+v, %v", entries, problems)
	}
}

func TestToolArguments(t *testing.T) {
	e := entry(t, "/dev/a /data ext4 ro length=-16384,quota,reservedsize=1G")
	_, args := formatCommand(e, 1<<30)
	if got := strings.Join(args, " "); got != "-q -t ext4 -b 4096 -L data -O quota /dev/a 262076" {
		t.Errorf("mke2fs %s", got)
	}
	c := contents{blockSize: 4096, blocks: 100000}
	m := New(Config{})
	if got := strings.Join(m.tuneArgs(e, c), " "); got != "-Q usrquota,grpquota,prjquota -O quota -r 2000 -g 1065" {
		t.Errorf("tune2fs %s", got)
	}
	c.quota, c.reservedBlocks = true, 2000
	if got := m.tuneArgs(e, c); got != nil {
		t.Errorf("tune2fs %s when all is in place", got)
	}
}

func TestCheck(t *testing.T) {
	tools := filepath.Dir(write(t, t.TempDir()+"/e2fsck", "")) + "/"
	for _, c := range []struct {
		statuses []int // of each run
		log      string
		corrupt  bool
	}{
		{[]int{0}, "", false},
		{[]int{1}, "repaired", false},
		{[]int{8}, "is not checked", false},
		{[]int{12, 1}, "repaired", false},
		{[]int{4, 4}, "once more", true},
		{[]int{4, 8}, "once more", true},
	} {
		m, log := manager(false, "")
		runs := 0
		m.toolDir, m.cfg.Run = tools, func([]string) (int, string, error) { runs++; return c.statuses[runs-1], "", nil }
		err := m.check("ext4", "/dev/a", false)
		if (err != nil) != c.corrupt || runs != len(c.statuses) || !strings.Contains(log.String(), c.log) {
			t.Errorf("%v: %d runs, error %v, log %q", c.statuses, runs, err, log)
		}
	}
}

func TestKernelText(t *testing.T) {
	if flags, data := splitOptions([]string{"ro", "barrier=1", "nosuid", "discard"}); flags != unix.MS_RDONLY|unix.MS_NOSUID || data != "barrier=1,discard" {
		t.Errorf("got %#x, %q", flags, data)
	}
	if got := mtdDevice("dev: size erasesize name\nmtd0: 1 2 \"oldsystem\"\nmtd12: 1 2 \"system\"\n", "system"); got != "/dev/block/mtdblock12" {
		t.Errorf("got %q", got)
	}
}

func FuzzIdentify(f *testing.F) {
	f.Add(append(make([]byte, 56), 0x53, 0xef, 1))
	f.Fuzz(func(t *testing.T, superblock []byte) {
		disk := make([]byte, 2*headSize)
		copy(disk[superAt:headSize], superblock)
		c, err := identify(bytes.NewReader(disk), int64(len(disk)))
		if err != nil || c.blank != erased(disk) {
			t.Fatalf("got %+v, %v", c, err)
		}
		New(Config{}).tuneArgs(fstab.Entry{ReservedSize: 1}, c)
	})
}
