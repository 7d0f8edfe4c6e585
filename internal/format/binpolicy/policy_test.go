package binpolicy

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/testkit/policytest"
)

// The property tests are repeatable; -rapid.seed=0 makes them random.
func init() { _ = flag.Set("rapid.seed", "1") }

func compile(t testing.TB, version int, extra string) *Policy {
	t.Helper()
	p, err := Parse(policytest.Compile(t, version, policytest.Platform+extra))
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func TestEveryVersion(t *testing.T) {
	const extra = `(typepermissive daemon)
		(portcon tcp 80 (u object_r proc ((s0) (s0))))
		(netifcon eth0 (u object_r proc ((s0) (s0))) (u object_r proc ((s0) (s0))))
		(nodecon (10.0.0.0) (255.0.0.0) (u object_r proc ((s0) (s0))))
		(nodecon (::1) (ffff::) (u object_r proc ((s0) (s0))))
		(roletransition r shell_exec process r)
		(rangetransition init shell_exec process ((s0) (s0 (c1))))
		(mlsvalidatetrans file (eq t3 init))
		(type child) (roletype r child) (typebounds daemon child) (allow child proc (file (read)))
		(role r2) (userrole u r2) (roletype r2 shell)`
	for version := 26; version <= 33; version++ {
		t.Run(fmt.Sprint(version), func(t *testing.T) {
			p := compile(t, version, extra)
			equal(t, "version", p.Version, version)
			equal(t, "permissive", p.Permissive(), []string{"daemon"})
			equal(t, "booleans", p.Booleans(), map[string]bool{"shell_debugs": false, "locked": true})
			equal(t, "members", p.Members("exec_type"), []string{"daemon_exec", "init_exec", "shell_exec"})
			equal(t, "entrypoints", p.Entrypoints("shell"), []string{"shell_exec"})
			equal(t, "alias", p.Is("old_data_file", "system_data_file"), true)
			equal(t, "labelling", []Labelling{p.Labelling("ext4"), p.Labelling("proc"), p.Labelling("vfat")},
				[]Labelling{ByXattr, ByGenfs, NoLabelling})
			g, _ := p.Genfs("proc", "/net/dev", "file")
			equal(t, "genfs", g, Genfs{Prefix: "/net", Context: "u:object_r:proc_net:s0-s0:c0.c2"})
			domain, _ := p.Transition("init", "daemon_exec", "process", "")
			named, _ := p.Transition("daemon", "system_data_file", "file", "state")
			other, _ := p.Transition("daemon", "system_data_file", "file", "other")
			equal(t, "transitions", []string{domain, named, other}, []string{"daemon", "daemon_data_file", ""})
			testDecisions(t, p)
		})
	}
}

func testDecisions(t *testing.T, p *Policy) {
	for request, want := range map[string]Decision{
		"u:r:shell:s0 u:object_r:null_device:s0 chr_file read":       {Verdict: Allowed},
		"u:r:shell:s0 u:object_r:null_device:s0 chr_file unlink":     {Verdict: NoRule},
		"u:r:shell:s0 u:object_r:null_device:s0 chr_file fly":        {Verdict: Undefined},
		"u:r:app:s0:c1 u:object_r:app_data_file:s0:c1 file read":     {Verdict: Allowed},
		"u:r:app:s0:c1 u:object_r:app_data_file:s0:c2 file read":     {Verdict: Constrained, MLS: true},
		"u:r:shell:s0 u:object_r:app_data_file:s0:c2 file read":      {Verdict: NoRule, MLS: true},
		"u:r:shell:s0 u:object_r:debug_prop:s0 property_service set": {Verdict: BooleanOff, Booleans: []Setting{{"shell_debugs", true}}},
		"u:r:shell:s0 u:object_r:proc_net:s0 file read":              {Verdict: Allowed, Booleans: []Setting{{"locked", true}, {"shell_debugs", false}}},
		"u:r:child:s0 u:object_r:proc:s0 file read":                  {Verdict: Bounded, Bound: "daemon"},
		"u:r:init:s0 u:r2:shell:s0 process transition":               {Verdict: RoleChange},
	} {
		f := strings.Fields(request)
		source, err1 := p.ParseContext(f[0])
		target, err2 := p.ParseContext(f[1])
		if err1 != nil || err2 != nil {
			t.Fatal(request, err1, err2)
		}
		got := p.Decide(source, target, f[2], f[3])
		if got.MLS && !strings.HasPrefix(got.Constraint, "(l1 == l2 or (t2 != app_data_file or t1 == ") {
			t.Errorf("%s: constraint is %q", request, got.Constraint)
		}
		got.Constraint = ""
		slices.SortFunc(got.Booleans, func(a, b Setting) int { return strings.Compare(a.Name, b.Name) })
		equal(t, request, got, want)
	}
}

func TestContextValidity(t *testing.T) {
	p := compile(t, 30, "")
	for context, want := range map[string]string{
		"u:r:shell:s0-s0:c0.c3":       "",
		"u:object_r:old_data_file:s0": "",
		"shell":                       "not of the form",
		"u:r:shell":                   "lacks a level",
		"x:r:shell:s0":                `no user "x"`,
		"u:x:shell:s0":                `no role "x"`,
		"u:r:x:s0":                    `no type "x"`,
		"u:r:domain:s0":               "an attribute",
		"u:r:rootfs:s0":               "not a domain",
		"u:r:shell:s1":                "no sensitivity",
		"u:r:shell:s0:c4":             "no category",
		"u:r:shell:s0:c2.c1":          "no category",
		"u:r:shell:s0:c1-s0":          "not above",
	} {
		_, err := p.ParseContext(context)
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", context, err, want)
		}
	}
}

func TestLevelsRoundTrip(t *testing.T) {
	p := compile(t, 30, "")
	rapid.Check(t, func(t *rapid.T) {
		cats := rapid.SliceOfN(rapid.SampledFrom([]string{"c0", "c1", "c2", "c3", "c0.c2", "c1.c3"}), 1, 4).Draw(t, "cats")
		c, err := p.ParseContext("u:r:app:s0:" + strings.Join(cats, ","))
		if err != nil {
			t.Fatal(err)
		}
		if again, err := p.ParseContext(p.format(c)); err != nil || !again.low.equal(c.low) {
			t.Fatalf("%s: %v", p.format(c), err)
		}
	})
}

func TestIoctls(t *testing.T) {
	p := compile(t, 30, "(allowx domain sensor_device (ioctl chr_file (0x5401 (range 0x8900 0x89ff))))")
	for command, want := range map[uint16]bool{0x5401: true, 0x5402: false, 0x8933: true, 0x8a00: false} {
		equal(t, fmt.Sprintf("%#x", command), p.AllowsIoctl("shell", "sensor_device", "chr_file", command), want)
	}
	equal(t, "no filter", p.AllowsIoctl("shell", "null_device", "chr_file", 1), true)
}

func TestEveryTruncationIsRefused(t *testing.T) {
	data := policytest.Compile(t, 33, policytest.Platform)
	for n := 4; n < len(data); n += 7 {
		if _, err := Parse(data[:n]); err == nil || !strings.Contains(err.Error(), "at byte") {
			t.Fatalf("%d of %d bytes: %v", n, len(data), err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(policytest.Compile(f, 26, policytest.Platform))
	f.Add(policytest.Compile(f, 33, policytest.Platform+"(allowx domain device (ioctl chr_file (1)))"))
	var sources Sources
	if err := sources.Add("platform.cil", policytest.Platform+"(neverallowx domain device (ioctl chr_file (1)))"); err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(_ *testing.T, data []byte) {
		p, err := Parse(data)
		if err != nil {
			return
		}
		source, err1 := p.ParseContext("u:r:shell:s0")
		target, err2 := p.ParseContext("u:object_r:proc_net:s0:c1")
		if err1 == nil && err2 == nil {
			p.Decide(source, target, "file", "read")
		}
		p.Transition("daemon", "system_data_file", "file", "state")
		p.Entrypoints("shell")
		p.Permissive()
		sources.Assertions(p).Violations()
	})
}
