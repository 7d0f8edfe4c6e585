package test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

var policyCuts = flag.Int("policy-cuts", 0, "how often TestPolicyPowerCuts cuts the power")

// churn offers version after version, odd and even ones with different rules and
// contexts, and confirms every third.
const churn = `v=$(getprop selinux.policy.version)
cd /data/security/current
while :; do
	v=$((v + 1))
	cp /system/etc/update$((v % 2))/* .
	sed -i "2s/.*/version $v/" manifest
	echo "offering $v" >/dev/kmsg
	setprop selinux.reload_policy 1
	[ $((v % 3)) != 0 ] || setprop selinux.confirm_policy 1
done`

// inForce prints the version that init reports, and what the kernel and the property areas have.
const inForce = `echo $(getprop selinux.policy.version) $(getsebool -a) $(getprop -Z debug.edition) $(getprop selinux.policy.error)`

// editions returns an overlay with the two updates.
func editions(t *testing.T) string {
	t.Helper()
	overlay := t.TempDir()
	if err := os.CopyFS(overlay, fstest.MapFS{"vendor/build.prop": {Data: []byte("ro.config.trial_settle=0\n")}}); err != nil {
		t.Fatal(err)
	}
	for n := range 2 {
		dir := t.TempDir()
		err := os.CopyFS(dir, fstest.MapFS{
			"sepolicy/edition.te":        {Data: fmt.Appendf(nil, "bool edition%d false;\nvendor_public_prop(edition%[1]d_prop)\n", n)},
			"sepolicy/property_contexts": {Data: fmt.Appendf(nil, "debug.edition u:object_r:edition%d_prop:s0\n", n)},
		})
		if err != nil {
			t.Fatal(err)
		}
		output := filepath.Join(overlay, fmt.Sprint("system/etc/update", n))
		if out, err := exec.Command(guesttest.Seinit(t), "policy", "bundle", "--overlay", dir, "-o", output).CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
	}
	return overlay
}

// After a power cut at any moment of an update, one whole update is in force:
// the last that init reported as loaded, or the one that it was taking.
func TestPolicyPowerCuts(t *testing.T) {
	if *policyCuts == 0 {
		t.Skip("`make soak-policy` runs it; policy-update.txtar has one such cut")
	}
	img := guesttest.Image(t, "")
	img.Overlays = []string{editions(t)}
	ctx := t.Context()
	m, err := qemu.Boot(ctx, qemu.Options{Image: img, LossyDisk: 1})
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("%v\n%s", err, m.Tail(40))
		}
	}
	loaded := regexp.MustCompile(`loaded SELinux policy from /data/security/current, version (\d+)`)
	offering := regexp.MustCompile(`offering \d+`)
	random := rand.New(rand.NewPCG(1, 1))
	for range *policyCuts {
		_, err = m.Run(ctx, "("+churn+") >/dev/null 2>&1 &")
		must(err)
		// The first update shows how long one takes, and the cut falls in the second.
		_, at, err := m.WaitLog(ctx, 0, offering.MatchString)
		must(err)
		start := time.Now()
		_, at, err = m.WaitLog(ctx, at, loaded.MatchString)
		must(err)
		length := time.Since(start)
		_, _, err = m.WaitLog(ctx, at, offering.MatchString)
		must(err)
		time.Sleep(time.Duration(1.5 * random.Float64() * float64(length)))
		must(m.CutPower())
		taken := loaded.FindAllStringSubmatch(strings.Join(m.Log(), "\n"), -1)
		last, _ := strconv.Atoi(taken[len(taken)-1][1])

		must(m.PowerOn(ctx, qemu.WaitBoot))
		must(m.WaitProp(ctx, "selinux.policy.state", "confirmed"))
		got, err := m.Run(ctx, inForce)
		must(err)
		whole := func(v int) string {
			return fmt.Sprintf("%d edition%d --> off u:object_r:edition%[2]d_prop:s0\n", v, v%2)
		}
		t.Logf("cut after version %d: %s", last, got.Stdout)
		if got.Stdout != whole(last) && got.Stdout != whole(last+1) {
			t.Fatalf("got %+v, want %q or the next\n%s", got, whole(last), m.Tail(40))
		}
	}
	must(m.PowerOff(ctx))
	if denials := m.Denials(); len(denials) > 0 {
		t.Errorf("denials:\n%s", strings.Join(denials, "\n"))
	}
}
