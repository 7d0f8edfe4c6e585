package binpolicy

import (
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/policytest"
)

func assertions(t *testing.T, extra string) *Assertions {
	t.Helper()
	var s Sources
	for name, text := range map[string]string{"platform.cil": policytest.Platform, "vendor.cil": extra} {
		if err := s.Add(name, text); err != nil {
			t.Fatal(err)
		}
	}
	return s.Assertions(compile(t, 30, extra))
}

// The real compiler is the judge of each case.
func TestViolationsAgreeWithSecilc(t *testing.T) {
	const noTIOCSTI = "(neverallowx domain sensor_device (ioctl chr_file ((range 0x5410 0x5412))))"
	const ioctl = "(allow shell sensor_device (chr_file (ioctl)))"
	for extra, want := range map[string]string{
		"": "",
		"(allow init kmem_device (chr_file (read)))":                                  "",
		"(allow shell kmem_device (chr_file (getattr)))":                              "",
		"(allow appdomain kmem_device (chr_file (read getattr)))":                     "allow app kmem_device:chr_file read",
		"(allow shell daemon (capability (sys_module)))":                              "",
		"(allow shell domain (capability (sys_module)))":                              "allow shell shell:capability sys_module",
		"(allow app block_device (blk_file (getattr)))":                               "",
		"(allow app block_device (blk_file (lock)))":                                  "allow app block_device:blk_file lock",
		"(booleanif shell_debugs (true (allow shell kmem_device (chr_file (read)))))": "allow shell kmem_device:chr_file read",
		noTIOCSTI + ioctl: "allow shell sensor_device:chr_file ioctl",
		noTIOCSTI + ioctl + "(allowx domain dev_type (ioctl chr_file (0x5401)))":                "",
		noTIOCSTI + ioctl + "(allowx domain dev_type (ioctl chr_file (0x5411)))":                "allowxperm shell sensor_device:chr_file ioctl 0x5411",
		noTIOCSTI + ioctl + "(allowx domain dev_type (ioctl chr_file ((range 0x5400 0x54ff))))": "allowxperm shell sensor_device:chr_file ioctl 0x5410",
		noTIOCSTI + "(allowx domain dev_type (ioctl chr_file (0x5411)))":                        "",
	} {
		got := ""
		for _, v := range assertions(t, extra).Violations() {
			got += v.Access
		}
		equal(t, extra, got, want)
		if _, output, err := policytest.Secilc(t, policytest.Platform+extra); (err != nil) != (want != "") {
			t.Errorf("%s: secilc disagrees: %v %s", extra, err, output)
		}
	}
}

func TestViolationNamesBothPlaces(t *testing.T) {
	v := assertions(t, ";;* lms 7 daemon.te\n\n(allow daemon dev_type (chr_file (write)))\n;;* lme\n").Violations()[0]
	equal(t, "places", []string{v.String(), v.Rule.String(), v.Rule.CIL.String(), v.Text}, []string{
		"public/domain.te:12", "daemon.te:8", "vendor.cil:3",
		"neverallow { domain -init -ueventd } kmem_device:chr_file { read write }",
	})
}

func TestNewTypesInheritAssertions(t *testing.T) {
	a := assertions(t, "(block b (neverallow app proc (file (read))))")
	equal(t, "skipped", len(a.Skipped), 1)
	b := a.With("disk_device", "dev_type").With("game", "domain", "appdomain")
	for request, want := range map[string]bool{
		"game disk_device blk_file read":    true,
		"game disk_device blk_file getattr": false,
		"shell disk_device blk_file read":   false,
		"game game capability sys_module":   true,
		"game kmem_device chr_file write":   true,
	} {
		f := strings.Fields(request)
		_, got := b.Forbids(f[0], f[1], f[2], f[3])
		equal(t, request, got, want)
	}
	equal(t, "the original is unchanged", a.Is("game", "domain"), false)
}

func TestMalformedCIL(t *testing.T) {
	for text, want := range map[string]string{
		"\n(type a\n\n":           "x:2: this ( is not closed",
		"(type a))":               "x:1: this ) closes nothing",
		"(a \"b\n)":               "x:1: a quotation is not closed",
		"type a;":                 "x:1: expected a statement",
		strings.Repeat("(", 5000): "limit of 256",
	} {
		err := new(Sources).Add("x", text)
		place, cause, _ := strings.Cut(want, " ")
		if err == nil || !strings.Contains(err.Error(), place) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.20q: got %v, want %s", text, err, want)
		}
	}
}

func FuzzCIL(f *testing.F) {
	f.Add(";;* lmx 1 a.te\n(neverallow a self (file (not (read))))\n;;* lme\n(typeattributeset a (xor (a) (and domain (all))))")
	f.Add("(neverallowx domain dev_type (ioctl chr_file ((range 1 0x10))))(allow app device (file (all)))(typepermissive a)")
	p := compile(f, 30, "")
	f.Fuzz(func(_ *testing.T, text string) {
		var s Sources
		if s.Add("x", text) == nil {
			a := s.Assertions(p)
			a.Violations()
			a.With("new", "a").Forbids("new", "new", "file", "write")
		}
	})
}
