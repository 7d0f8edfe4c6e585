package policyupdate

import (
	"maps"
	"strings"
	"testing"
	"testing/fstest"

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
		if err := Vet(b, false, nil); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
