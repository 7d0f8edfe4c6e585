package compliance

import (
	"encoding/json"
	"errors"
	"flag"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/instrument/survey"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/internal/testkit/policytest"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

// The property tests are repeatable; -rapid.seed=0 makes them random.
func init() { _ = flag.Set("rapid.seed", "1") }

func failed(results []Result) (names []string) {
	for _, r := range results {
		if !r.Passed {
			names = append(names, r.Name)
		}
	}
	return names
}

func TestEachFaultFailsOnlyItsCheck(t *testing.T) {
	compile := func(extra string) *binpolicy.Policy {
		p, err := binpolicy.Parse(policytest.Compile(t, 30, policytest.Platform+"(typetransition daemon device chr_file sensor_device)"+extra))
		if err != nil {
			t.Fatal(err)
		}
		return p
	}
	policy := compile("")
	process := func(p survey.Process) func(*Facts) { return func(f *Facts) { f.Processes = append(f.Processes, p) } }
	node := func(typ, want string) func(*Facts) {
		return func(f *Facts) {
			f.Files = []survey.File{{Path: "/dev/a", Class: "chr_file", Label: "u:object_r:" + typ + ":s0", Want: "u:object_r:" + want + ":s0", Parent: "u:object_r:device:s0"}}
		}
	}
	for i, c := range []struct {
		fails string
		plant func(*Facts)
	}{
		{"", func(*Facts) {}},
		{"", node("sensor_device", "device")}, // by the policy's own transition
		{"enforcing", func(f *Facts) { f.Enforcing = false }},
		{"no-permissive-domain", func(f *Facts) { f.Policy = compile("(typepermissive app)") }},
		{"init-domain", process(survey.Process{PID: 9, Context: "u:r:init:s0"})},
		{"init-domain", func(f *Facts) { f.Processes[0].Context = "u:r:shell:s0" }},
		{"kernel-domain", process(survey.Process{PID: 9, Context: "u:r:kernel:s0"})},
		{"service-domains", func(f *Facts) { f.Processes[2].Context = "u:r:shell:s0" }},
		{"service-domains", func(f *Facts) { f.Domains = nil }},
		{"service-domains", func(f *Facts) { f.Services[1].Last = "could not start: no transition" }},
		{"no-unlabeled-file", node("unlabeled", "null_device")},
		{"no-generic-device", node("device", "device")},
		{"file-labels", node("null_device", "device")},
		{"file-labels", node("sensor_device", "null_device")},
		{"file-labels", func(f *Facts) { f.Unread = []string{"open /data: permission denied"} }},
		{"no-denials", func(f *Facts) { f.Denials, _ = denialsIn([]string{"avc: denied { read } for cut"}) }},
		{"no-denials", func(f *Facts) { f.Denials, _ = denialsIn([]string{"kauditd_printk_skb: 3 callbacks suppressed"}) }},
	} {
		f := &Facts{Policy: policy, Domains: map[string]string{"d": "daemon"}, Survey: &survey.Survey{
			Enforcing: true,
			Processes: []survey.Process{{PID: 1, Context: "u:r:init:s0"}, {PID: 2, KernelThread: true, Context: "u:r:kernel:s0"}, {PID: 3, Context: "u:r:daemon:s0"}},
			Services:  []survey.Service{{Name: "d", PID: 3}, {Name: "done", Last: "exited with status 0"}},
		}}
		c.plant(f)
		if got := strings.Join(failed(Judge(f)), " "); got != c.fails {
			t.Errorf("case %d: %q failed, want %q", i, got, c.fails)
		}
	}
}

// No name can forge a line of a survey, and no part of one passes for the whole.
func TestSurveyTravelsWhole(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := strings.Join(rapid.SliceOf(rapid.SampledFrom([]string{"\n", "end", `"`, `\`, " ", "\xff", "é"})).Draw(t, "name"), "")
		want := &survey.Survey{
			Examined: 7, Processes: []survey.Process{{PID: 1, Name: name}}, Services: []survey.Service{{Name: "s", Last: name}},
			Files: []survey.File{{Path: name}}, Unread: []string{name},
		}
		var text strings.Builder
		err := want.Write(&text)
		got, parseErr := survey.Parse(text.String())
		if diff := cmp.Diff(want, got); diff != "" || err != nil {
			t.Fatalf("%v %v\n%s", err, parseErr, diff)
		}
		if _, err := survey.Parse(text.String()[:rapid.IntRange(0, text.Len()-1).Draw(t, "cut")]); err == nil {
			t.Fatal("a part was accepted")
		}
	})
}

func runAudit(t *testing.T, wantStatus int, args ...string) (results []Result) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), guesttest.Seinit(t), append([]string{"audit", "--json"}, args...)...)
	var log strings.Builder
	cmd.Stderr = &log
	out, err := cmd.Output()
	if parseErr := json.Unmarshal(out, &results); parseErr != nil || cmd.ProcessState.ExitCode() != wantStatus || len(results) != 10 {
		t.Fatalf("%v\n%s%s", errors.Join(err, parseErr), out, &log)
	}
	return results
}

// TestWalkThrough audits the debug image.
func TestReleaseImagePasses(t *testing.T) {
	runAudit(t, 0, "--release")
}

func TestEveryCheckFailsInAGuest(t *testing.T) {
	overlay := texttest.Dir(t, map[string]string{
		"sepolicy/lax.te":       "type lax, domain;\npermissive lax;\nallow lax self:capability sys_rawio;\n",
		"vendor/bin/plain":      "#!/system/bin/sh\n",
		"vendor/etc/ueventd.rc": "subsystem rtc\n    devname uevent_devname\n    dirname /dev/moved\n",
		"system/etc/init/faults.rc": `service strays /system/bin/runcon u:r:kernel:s0 /system/bin/sleep 1000
    class main
    seclabel u:r:shell:s0
service plain /vendor/bin/plain
    class main
`,
	})
	results := runAudit(t, 1, "--overlay", overlay, "--append", "androidboot.selinux=permissive", "--", `set -e
cd /data/local/tmp
touch none wrong
chcon u:object_r:unlabeled:s0 none
chcon u:object_r:system_file:s0 wrong
runcon u:r:init:s0 sleep 1000 >/dev/null 2>&1 &
until [ "$(ps -AZ | grep -c -E '^u:r:(init|kernel):s0 .* sleep')" = 2 ]; do :; done`)
	want := map[string][]string{
		"enforcing":            {"the system is permissive"},
		"no-permissive-domain": {"lax is permissive"},
		"protections":          {"allow lax self:capability sys_rawio;"},
		"init-domain":          {"runs as init"},
		"kernel-domain":        {"is a user process"},
		"service-domains":      {"strays runs as kernel, but its rc file and file_contexts lead to shell", "plain could not start"},
		"no-unlabeled-file":    {"/data/local/tmp/none"},
		"no-generic-device":    {"/dev/moved/rtc0"},
		"file-labels":          {"/data/local/tmp/wrong is u:object_r:system_file:s0, but file_contexts says u:object_r:shell_data_file:s0"},
		"no-denials":           {"{ transition } kernel:process"},
	}
	for _, r := range results {
		for _, text := range want[r.Name] {
			if r.Passed || !slices.ContainsFunc(r.Faults, func(fault string) bool { return strings.Contains(fault, text) }) {
				t.Errorf("%s lacks %q: %q", r.Name, text, r.Faults)
			}
		}
		if r.Name != "no-denials" && len(r.Faults) != len(want[r.Name]) {
			t.Errorf("%s has other faults than those planted: %q", r.Name, r.Faults)
		}
	}
}
