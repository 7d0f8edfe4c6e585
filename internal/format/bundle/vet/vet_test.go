package vet

import (
	"maps"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/host/image/policybuild"
)

func TestVetPacketContexts(t *testing.T) {
	p, err := policybuild.Build(t.Context(), policybuild.Options{Vendor: []policybuild.Source{
		{Name: "overlay", FS: fstest.MapFS{"web.te": {Data: []byte("type web_packet, packet_type;\n")}}},
	}})
	if err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]string{
		"": "", "in * tcp 80 u:object_r:web_packet:s0": "",
		"in * tcp 80 u:object_r:gone:s0":        "packet_contexts:1: the policy has no type",
		"in * tcp 80 u:object_r:system_file:s0": "not a type for packets",
		"in * tcp 80":                           "five words",
	} {
		files := maps.Clone(p.Contexts)
		files[bundle.Policy], files["packet_contexts"] = p.Binary, []byte(text)
		b, err := bundle.New(1, files)
		if err != nil {
			t.Fatal(err)
		}
		if err := Bundle(b, false, nil); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

// FuzzContexts gives the context files of an update to a real policy.
func FuzzContexts(f *testing.F) {
	p, err := policybuild.Build(f.Context(), policybuild.Options{})
	if err != nil {
		f.Fatal(err)
	}
	policy, err := binpolicy.Parse(p.Binary)
	if err != nil {
		f.Fatal(err)
	}
	f.Add([]byte("/dev/a[0-9]+(/.*)? -c u:object_r:device:s0:c1,c2.c5\n/proc <<none>>\n"))
	f.Add([]byte("\xef\xbb\xbf* u:object_r:default_prop:s0\r\na.b u:object_r:debug_prop:s0 exact enum x y\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		b := &bundle.Bundle{Files: bundle.Memory{"plat_file_contexts": data}}
		sources, err := sourcesOf(b, fileContexts)
		if err != nil {
			return
		}
		for _, err := range []error{vetFileContexts(policy, sources), vetPropertyContexts(policy, sources)} {
			if err != nil && !strings.Contains(err.Error(), "plat_file_contexts") {
				t.Errorf("the refusal names no file: %v", err)
			}
		}
	})
}
