package conformance

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/android"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/instrument/handover"
	"github.com/seinit/seinit/internal/testkit/adbtest"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/tree"
	"github.com/seinit/seinit/qemu"
)

// daemons must stay up.
var daemons = []string{"logd", "lmkd", "servicemanager", "hwservicemanager", "vold", "tombstoned"}

// platformRC matches the rc files that are kept. The others start what needs the phone's hardware, or Java.
var platformRC = regexp.MustCompile(`^/(system/etc/init/hw/)?init(\.environ|\.usb|\.usb\.configfs)?\.rc$|^/system(_ext)?/etc/init/(` +
	strings.Join(daemons, "|") + `|apexd|seinit-rehearsal)\.rc$|^/system/apex/com.android.adbd/`)

// standIns do what a board and the absent programs would.
var standIns = map[string]string{
	"/system/etc/init/judge.rc": `on early-init
    setprop odsign.key.done 1
    setprop odsign.verification.done 1
on fs && property:ro.boot.judge=first-stage
    mount ext4 /dev/block/by-name/userdata /data wait noatime nosuid nodev
on boot
    trigger nonencrypted
on property:sys.boot_completed=1
    trigger judge-adb
on judge-adb
    setprop service.adb.tcp.port 5555
    start adbd
`,
	"/system/xbin/judge-net": "#!/system/xbin/sh\n/system/xbin/ifconfig eth0 10.0.2.15 up\nexec /init\n",
}

// A userSpace is a tree's own daemons, with no allowance for a rehearsal.
type userSpace struct {
	*qemu.Machine
	t *testing.T
}

func buildUserSpace(t *testing.T, keepInit, unlocked bool, adbKey string) *image.Image {
	opts := guesttest.Options(guesttest.Image(t, ""))
	opts.Android, opts.KeepInit, opts.ADBKeys = *androidFlag, keepInit, []string{adbKey}
	opts.Debian = debianRelease
	opts.Board = texttest.Dir(t, map[string]string{
		"board.toml": "format = 1\nextends = 'qemu-arm64'\n[kernel]\nramdisk_modules = ['virtio_mmio', 'virtio_blk', 'crc32c_generic', 'ext4', 'virtio_net']\n",
	})
	original, err := android.Read(*androidFlag)
	if err != nil {
		t.Fatal(err)
	}
	img, err := image.BuildAndroid(t.Context(), opts, func(files fstree.Tree) error {
		files.Remove(android.Marker)
		files.Remove("/vendor/etc/vintf") // or vold would wait for the HALs that it promises
		for _, name := range files.Select(func(name string) bool {
			return (strings.HasSuffix(name, ".rc") || strings.HasPrefix(name, "/system/apex/") && strings.HasSuffix(name, "rc")) && !strings.Contains(name, "ueventd")
		}) {
			if !platformRC.MatchString(name) {
				files.Remove(name)
			} else if n := original[name]; n != nil {
				files[name] = n.Copy()
			}
		}
		for name, text := range standIns {
			files[name] = fstree.File(0o644, []byte(text))
		}
		if !slices.ContainsFunc(files.Paths(), regexp.MustCompile(`^/system/apex/.*conscrypt`).MatchString) { // its self-tests would reboot
			files["/system/etc/init/judge-conscrypt.rc"] = fstree.File(0o644, []byte(
				"service boringssl_self_test_apex32 /absent\n    override\nservice boringssl_self_test_apex64 /absent\n    override\n"))
		}
		if unlocked {
			text, _ := files.Text("/system/build.prop") // without it the facts differ
			files["/system/build.prop"] = fstree.File(0o644, []byte(text+"ro.debuggable=1\nro.secure=0\nro.adb.secure=0\n"))
		}
		files["/system/xbin/judge-net"].Mode |= 0o111
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	img.Cmdline += " loglevel=7 printk.time=1 panic=-1 " + handover.InitVariable + "=/system/xbin/judge-net"
	if unlocked {
		img.Cmdline += " androidboot.selinux=permissive"
	}
	return img
}

func bootUserSpace(t *testing.T, name string, img *image.Image) *userSpace {
	name = filepath.Join(guesttest.Image(t, "").LibDir, "logs", "userspace-"+filepath.Base(*androidFlag)+"-"+name+".log")
	_ = os.MkdirAll(filepath.Dir(name), 0o755) // Create says what is wrong
	console, err := os.Create(name)
	if err != nil {
		t.Fatal(err)
	}
	u := &userSpace{t: t}
	u.Machine, err = qemu.Boot(t.Context(), qemu.Options{
		Prepared: &qemu.Prepared{Kernel: img.Kernel, Ramdisk: img.Ramdisk, Disk: img.Disk, Cmdline: img.Cmdline},
		Console:  console, MemoryMiB: 1024, Forward: []qemu.Forward{{Guest: adb.Port}},
	})
	if err != nil {
		t.Fatalf("%v\nThe console is in %s", err, name)
	}
	t.Cleanup(func() { _, _ = u.Close(), console.Close() })
	return u
}

func (u *userSpace) run(text string) string {
	u.t.Helper()
	r, err := u.Run(u.t.Context(), text)
	if err != nil {
		u.t.Fatalf("%s: %v\n%s", text, err, u.Tail(30))
	}
	return r.Stdout
}

// checkDaemons wants each to have been started once, and to answer.
func (u *userSpace) checkDaemons() {
	u.t.Helper()
	if got := u.run("getenforce; logcat -d | grep -c . | grep -c ..; service list | grep -c -w vold"); got != "Enforcing\n1\n1\n" {
		u.t.Errorf("getenforce, logcat and service list give %q", got)
	}
	log := strings.Join(u.Log(), "\n")
	for _, name := range daemons {
		starts := len(regexp.MustCompile(`start(ed|ing) service '`+name+`'( \(pid|\.\.\.)`).FindAllString(log, -1))
		if running := u.run("pidof " + name); starts != 1 || running == "" {
			u.t.Errorf("%s was started %d times, and runs as %q", name, starts, running)
		}
	}
}

func (u *userSpace) checkADB(client *adbtest.Server) {
	u.t.Helper()
	address, file := u.Forwards()[0].Address(), filepath.Join(texttest.Dir(u.t, map[string]string{"file": "pushed"}), "file")
	client.Connect(u.t, address, "device")
	client.Must(u.t, "-s", address, "push", file, "/data/local/tmp/")
	if got := client.Must(u.t, "-s", address, "shell", "id -Z; cat /data/local/tmp/file"); !strings.HasSuffix(got, "u:r:shell:s0\npushed") {
		u.t.Errorf("adb shell gives %q", got)
	}
	client.Must(u.t, "disconnect", address)
}

// survey prints lines of KIND NAME: VALUE. A mount namespace shows in the number of its first mount.
const survey = `b=/system/xbin/busybox
getprop | $b sed -n 's/^\[\(.*\)\]: \[\(.*\)\]$/property \1: \2/p'
$b awk '{ s = ""; for (i = 7; $i != "-"; i++) s = s " " substr($i, 1, 6); print "mount " $5 ": " $4, $6 s, $(i+1), $(i+3) }' /proc/self/mountinfo
read own rest </proc/self/mountinfo
for name in ueventd adbd $DAEMONS; do
	p=/proc/$(pidof $name || echo none); [ -d $p ] || continue
	read first rest <$p/mountinfo
	echo "service $name domain: $($b tr -d '\0' <$p/attr/current)"
	echo "service $name namespace: $([ $first = $own ] && echo "the console's" || echo another), with" $($b grep -c ' /apex/' $p/mountinfo) mounts in /apex
	echo "service $name oom: $(<$p/oom_score_adj)"
	$b awk -v n=$name '/^(Uid|Gid|Groups|Cap|NoNewPrivs|Umask)/ { $1 = $1; print "service " n, $0 }' $p/status
	$b awk -v n=$name -F: '{ print "service " n " cgroup " $2 ": " $3 }' $p/cgroup
done`

// What differs from boot to boot.
var (
	noise   = regexp.MustCompile(`\b(pid_|loop|dm-|vda)\d+|\b(size|nr_inodes)=\d+`)
	perBoot = regexp.MustCompile(`^property (ro\.boottime\.|init\.svc_debug_pid\.|persist\.adb\.wifi\.guid)`)
)

func (u *userSpace) facts() map[string]string {
	facts := map[string]string{}
	for line := range strings.Lines(u.run("DAEMONS='" + strings.Join(daemons, " ") + "'\n" + survey)) {
		name, value, _ := strings.Cut(strings.TrimSpace(noise.ReplaceAllString(line, "${1}${2}N")), ":")
		if perBoot.MatchString(name) {
			value = "N"
		}
		facts[name] += value + ";"
	}
	u.run("sync")
	if err := u.CutPower(); err != nil {
		u.t.Fatal(err)
	}
	data := filepath.Join(u.t.TempDir(), "data")
	if err := u.SavePartition(gpt.DataPartition, data); err != nil {
		u.t.Fatal(err)
	}
	_, _ = hosttool.Run(u.t.Context(), "e2fsck", "-fy", data) // its status says that it replayed the journal
	u.listData(data, "", facts)
	return facts
}

var (
	folderEntry = regexp.MustCompile(`(?m)^/[1-9]\d*/(\d+)/(\d+)/(\d+)/([^./][^/]*)/`)
	fileLabel   = regexp.MustCompile(`u:object_r:[\w:,]+`)
)

// listData reads the file system itself, since the shell may see little of it.
func (u *userSpace) listData(file, dir string, facts map[string]string) {
	ask := func(request string) string {
		out, err := hosttool.Run(u.t.Context(), "debugfs", "-R", request, file)
		if err != nil {
			u.t.Fatal(err)
		}
		return out
	}
	for _, e := range folderEntry.FindAllStringSubmatch(ask(`ls -p "`+dir+`/"`), -1) {
		name := dir + "/" + e[4]
		facts["file /data"+name] = fmt.Sprint(e[1:4], fileLabel.FindString(ask(`ea_get "`+name+`" security.selinux`)))
		if strings.HasPrefix(e[1], "04") {
			u.listData(file, name, facts)
		}
	}
}

// listedDifferences reads lines of a pattern, " because " and the start of a row in the manual.
func listedDifferences(t *testing.T) (patterns []*regexp.Regexp) {
	text, textErr := os.ReadFile("testdata/userspace.txt")
	manual, err := os.ReadFile("../../../docs/android-differences.md")
	if err := errors.Join(textErr, err); err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		if pattern, reason, ok := strings.Cut(strings.TrimSpace(line), " because "); ok && line[0] != '#' {
			patterns = append(patterns, regexp.MustCompile("^"+pattern))
			if !strings.Contains(string(manual), "\n| "+reason) {
				t.Errorf("no row of docs/android-differences.md begins with %q", reason)
			}
		}
	}
	return patterns
}

func TestUserSpace(t *testing.T) {
	listed := listedDifferences(t)
	if *androidFlag == "" {
		t.Skip("needs firmware: make conformance ANDROID=DIR")
	}
	root, err := tree.Open(*androidFlag)
	if err != nil {
		t.Fatal(err)
	}
	if release.Detect(root).Level() < int(release.Android10) {
		t.Skip("needs Android 10 or later")
	}
	client, facts := adbtest.Start(t), map[string]map[string]string{}
	// One maker's init has been changed to boot permissive, with a root adbd. Only a boot like it can be compared with that.
	unlocked := false
	for _, init := range []string{"seinit", "android", "seinit-unlocked"} {
		if init == "seinit-unlocked" && !unlocked {
			break
		}
		t.Run(init, func(t *testing.T) {
			u := bootUserSpace(t, init, buildUserSpace(t, init == "android", unlocked, client.Key))
			unlocked = init != "seinit" && u.run("getenforce") != "Enforcing\n"
			if !unlocked && (root.Exists("/system/bin/adbd") || root.Exists("/system/apex/com.android.adbd")) {
				u.checkADB(client)
			}
			if !unlocked {
				u.checkDaemons()
			}
			facts[strings.TrimSuffix(init, "-unlocked")] = u.facts()
		})
	}
	all := maps.Clone(facts["android"])
	if all == nil || facts["seinit"] == nil {
		return
	}
	maps.Copy(all, facts["seinit"])
	var expected, unlisted int
	for _, name := range slices.Sorted(maps.Keys(all)) {
		theirs, ours := facts["android"][name], facts["seinit"][name]
		switch text := fmt.Sprintf("%s: Android %q, seinit %q", name, theirs, ours); {
		case theirs == ours:
		case slices.ContainsFunc(listed, func(re *regexp.Regexp) bool { return re.MatchString(text) }):
			expected++
		default:
			unlisted++
			t.Error(text)
		}
	}
	t.Logf("%d facts: %d alike, %d listed differences, %d unlisted", len(all), len(all)-expected-unlisted, expected, unlisted)
}

// Android's own first stage mounts the system, and hands over to ours.
func TestAfterAndroidsFirstStage(t *testing.T) {
	first := filepath.Join(*androidFlag, "boot/ramdisk/init")
	if info, err := os.Lstat(first); err != nil || info.Size() < 100<<10 {
		t.Skip("needs firmware with boot/ramdisk/init: make conformance ANDROID=DIR")
	}
	img, more := buildUserSpace(t, false, false, adbtest.Start(t).Key), fstree.New()
	for name := range strings.FieldsSeq("dev proc sys mnt system metadata debug_ramdisk second_stage_resources") {
		more["/"+name] = fstree.Dir(0o755)
	}
	more["/init"] = fstree.HostFile(0o755, first)
	more["/fstab.judge"] = fstree.File(0o644, []byte("/dev/block/by-name/system /system ext4 ro wait,first_stage_mount\n"))
	ramdisk := filepath.Join(t.TempDir(), "ramdisk")
	if err := hosttool.Replace(ramdisk, func(f *os.File) error {
		modules, err := os.ReadFile(img.Ramdisk)
		_, writeErr := f.Write(modules)
		return errors.Join(err, writeErr, more.WriteRamdisk(f))
	}); err != nil {
		t.Fatal(err)
	}
	img.Ramdisk = ramdisk
	img.Cmdline += " rdinit=/init androidboot.fstab_suffix=judge androidboot.judge=first-stage androidboot.boot_devices=a003e00.virtio_mmio"
	u := bootUserSpace(t, "first-stage", img)
	u.checkDaemons()
	if !slices.ContainsFunc(u.Log(), func(line string) bool { return strings.Contains(line, "init: Switching root to '/system'") }) {
		t.Error("Android's first stage has not run")
	}
}
