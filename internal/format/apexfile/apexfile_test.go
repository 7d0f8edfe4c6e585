package apexfile

import (
	"encoding/binary"
	"encoding/xml"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestManifest(t *testing.T) {
	// With fields of each encoding that we do not know.
	data := "\x0a\x03a.b\x10\xac\x02\x3a\x02xy\x45abcd\x49abcdefgh\x2a\x01v\x30\x01"
	want := Manifest{Name: "a.b", Version: 300, VersionName: "v"}
	for _, data := range [][]byte{[]byte(data), want.Marshal()} {
		if got, err := ParseManifest(data); got != want || err != nil {
			t.Errorf("%q: %+v, %v", data, got, err)
		}
	}
	for _, name := range []string{"", "..", "a/b", "a@1", "a\nb"} {
		if _, err := ParseManifest(Manifest{Name: name}.Marshal()); err == nil {
			t.Errorf("the name %q was taken", name)
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		damaged := []byte(data[:1+random.IntN(len(data))])
		damaged[random.IntN(len(damaged))] = byte(random.Uint32())
		if m, err := ParseManifest(damaged); err == nil && strings.ContainsAny(m.Name, "/\x00") {
			t.Fatalf("%q gave the name %q", damaged, m.Name)
		}
	}
}

func TestList(t *testing.T) {
	text := FormatList([]Active{{Manifest{Name: "a.b", VersionName: `<"&`}, "/system/apex/x"}, {Manifest{Name: "a"}, "/vendor/apex/a"}})
	var list struct {
		Infos []struct {
			Version string `xml:"versionName,attr"`
		} `xml:"apex-info"`
	}
	if err := xml.Unmarshal([]byte(text), &list); err != nil || len(list.Infos) != 2 || list.Infos[0].Version != `<"&` {
		t.Errorf("%+v, %v", list, err)
	}
	if Origin(text, "a") != "/vendor/apex/a" || Origin(text, "b") != "" {
		t.Errorf("origins %q and %q", Origin(text, "a"), Origin(text, "b"))
	}
}

func TestChooseRC(t *testing.T) {
	files := strings.Fields("init.rc init.32rc init.35rc b.34rc a.b.rc a.-1rc a.3xrc rc a.txt")
	for level, want := range map[int]string{0: "a.b.rc init.rc", 33: "a.b.rc init.32rc", 35: "a.b.rc b.34rc init.35rc"} {
		if got := ChooseRC(files, level); !slices.Equal(got, strings.Fields(want)) {
			t.Errorf("level %d: %q", level, got)
		}
	}
}

// Marshal returns the protocol buffer.
func (m Manifest) Marshal() []byte {
	text := func(b []byte, key byte, s string) []byte {
		return append(binary.AppendUvarint(append(b, key), uint64(len(s))), s...)
	}
	return text(binary.AppendUvarint(append(text(nil, nameKey, m.Name), versionKey), uint64(m.Version)), versionNameKey, m.VersionName)
}
