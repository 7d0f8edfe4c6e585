package bench

import (
	"errors"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/image/android"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/instrument/benchmeter"
)

func TestSamples(t *testing.T) {
	log := []string{
		"[    2.000000] handover: starting init", "[    2.250000] mark: early-init", "[    2.375000] mark: init",
		"[    2.500000] mark: boot", "bench: init-memory 7000", "bench: done",
	}
	s := Samples{}
	if err := s.add(log); err != nil {
		t.Fatal(err)
	}
	for m, want := range map[benchmeter.Measure]float64{boot: 500, coldboot: 125, benchmeter.InitMemory: 7000} {
		if !slices.Equal(s[m], []float64{want}) {
			t.Errorf("%s is %v, want %v", m, s[m], want)
		}
	}
	for want, log := range map[string][]string{"lacks the line": log[1:], "no socket": {`bench: failed "no socket"`}} {
		if err := (Samples{}).add(log); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestReport(t *testing.T) {
	r := &Results{Ours: Samples{}, Peer: Samples{}, Scaled: Samples{}, Floor: Samples{benchmeter.PolicyLoad: {10}, benchmeter.Uevents: {2}}}
	r.Floor[benchmeter.SetsByOne], r.Floor[benchmeter.SetsByEight] = []float64{50}, []float64{200}
	r.MinimalRuns = 3
	for _, row := range slices.Concat(r.comparison(), r.growth()) {
		r.Ours[row.measure], r.Peer[row.measure], r.Scaled[row.measure] = []float64{90, 30, 40}, []float64{100}, []float64{440}
	}
	var out strings.Builder
	if err := r.Write(&out); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		`boot trigger, ms +40 \(30-90\) +100 \(100-100\) +0.40 +at most 0.35: MISSED`,
		`minimal rc file, the fastest of 3, ms +30 \(30-90\) +100 \(100-100\) +0.30 +at most 0.33: met`,
		`Anonymous memory of init after .* 0.40 +at most 1.3: met`,
		`boot trigger, ms .* 11.00 +at most 10: MISSED`,
		`Loading the policy, ms .* 25%`,
		`does no work .*\n.*one client .* 0.80 +at least 0.7: met\n.*eight clients .* 0.20 +at least 0.7: MISSED\n`,
	} {
		if !regexp.MustCompile(want).MatchString(out.String()) {
			t.Errorf("no %s in\n%s", want, &out)
		}
	}
}

func TestMinimalSystemHasOnlyUeventd(t *testing.T) {
	tree := fstree.New()
	tree[android.ToolsDir+"/sh"], tree[android.ToolsDir+"/"+benchmeter.Program] = fstree.File(0o755, nil), fstree.File(0o755, nil)
	const main = "/system/etc/init/hw/init.rc"
	err := putFiles(tree, map[string]string{
		main: "import /a.rc\non boot\n    start s\nservice ueventd /u\n    class core\n", "/vendor/etc/init/s.rc": "# Comment\nservice s /s\n",
	})
	if err := errors.Join(err, workload{scale: 1, minimal: true, bootOnly: true}.apply(tree)); err != nil {
		t.Fatal(err)
	}
	if got := tree.Select(android.IsRC); !slices.Equal(got, []string{main, android.SessionRC}) {
		t.Errorf("the rc files are %q", got)
	}
	kept, _ := tree.Text(main)
	added, _ := tree.Text(android.SessionRC)
	if strings.TrimSpace(kept) != "service ueventd /u\n    class core" || strings.Contains(added, "service") || !strings.Contains(added, markPrefix+markBoot) {
		t.Errorf("kept %q, and added %q", kept, added)
	}
}

func TestWorkloadAtTwiceTheScale(t *testing.T) {
	tree := fstree.New()
	files := map[string][2]string{
		"/system/etc/init/a.rc":                      {"on boot && property:a=1\non property:b=1\nservice s /s\n", "on never-boot && property:a=1\non never && property:b=1\nservice s /s\n"},
		"/system/etc/init/x1-system-etc-init-a.rc":   {"", "on never-boot && property:a=1\non never && property:b=1\nservice s-x1 /s\n"},
		"/system/build.prop":                         {"a.b=c\n", "a.b=c\na.b.x1=c\n"},
		"/system/etc/selinux/plat_property_contexts": {"a. u\n* v\n", "a. u\na.x1. u\n* v\n"},
		"/system/etc/selinux/plat_file_contexts":     {"/a(/.*)? u\n", "/a(/.*)? u\n/a(/.*)?-x1 u\n"},
	}
	for name, texts := range files {
		if texts[0] == "" {
			continue
		}
		if _, err := tree.Add(name, fstree.File(0o644, []byte(texts[0]))); err != nil {
			t.Fatal(err)
		}
	}
	tree[android.ToolsDir+"/sh"], tree[android.ToolsDir+"/"+benchmeter.Program] = fstree.File(0o755, nil), fstree.File(0o755, nil)
	if err := (workload{scale: 2}).apply(tree); err != nil {
		t.Fatal(err)
	}
	for name, texts := range files {
		if got, err := tree.Text(name); got != texts[1] {
			t.Errorf("%s is %q (%v), want %q", name, got, err, texts[1])
		}
	}
}
