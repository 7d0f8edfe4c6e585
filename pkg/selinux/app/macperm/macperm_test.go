package macperm

import (
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/testkit/corpus"
)

const sample = `<?xml version="1.0" encoding="iso-8859-1"?>
<policy>
  <!-- caf` + "\xe9" + ` -->
  <signer signature="AA">
    <seinfo value="platform"/>
    <package name="com.special"><seinfo value="special"/></package>
  </signer>
  <signer><cert signature="bb"/><cert signature="aa"/><seinfo value="both"/></signer>
  <package name="com.old"><seinfo value="old"/></package>
  <default><seinfo value="other"/></default>
</policy>
`

func TestSeinfo(t *testing.T) {
	p, problems := Parse("f", sample)
	if problems != nil {
		t.Fatal(problems)
	}
	a, b := []byte{0xaa}, []byte{0xbb}
	for _, c := range []struct {
		name  string
		certs [][]byte
		want  string
	}{
		{"com.a", [][]byte{a}, "platform"},
		{"com.special", [][]byte{a}, "special"},
		{"com.special", [][]byte{b}, "other"},
		{"com.a", [][]byte{a, b}, "both"},
		{"com.old", [][]byte{b}, "old"},
		{"com.a", nil, "other"},
	} {
		if got := p.Seinfo(c.name, c.certs...); got != c.want {
			t.Errorf("%s signed by %x: got %q, want %q", c.name, c.certs, got, c.want)
		}
	}
}

func TestOnlyTheSameSignersMatch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		signers := rapid.SliceOfNDistinct(rapid.ByteRange(0, 3), 1, 3, rapid.ID)
		listed, signed := signers.Draw(t, "listed"), signers.Draw(t, "signed")
		text := "<policy><signer>"
		for _, b := range listed {
			text += fmt.Sprintf(`<cert signature="%02x"/>`, b)
		}
		p, _ := Parse("f", text+`<seinfo value="s"/></signer></policy>`)
		got := p.Seinfo("a", slices.Collect(slices.Chunk(signed, 1))...)
		slices.Sort(listed)
		slices.Sort(signed)
		if (got == "s") != slices.Equal(listed, signed) {
			t.Fatalf("got %q", got)
		}
	})
}

func TestCorpus(t *testing.T) {
	root := corpus.Root(t, "android-11")
	p, problems := Load(root)
	if problems != nil {
		t.Fatal(problems)
	}
	text, _ := root.ReadText("/system/etc/selinux/plat_mac_permissions.xml")
	stanzas := regexp.MustCompile(`<signer signature="(\w+)"><seinfo value="(\w+)"/>`).FindAllStringSubmatch(text, -1)
	if len(stanzas) < 2 {
		t.Fatalf("%d signers", len(stanzas))
	}
	for _, m := range stanzas {
		der, _ := hex.DecodeString(m[1])
		asPEM := strings.ReplaceAll(string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})), "\n", "\r\n")
		for _, data := range []string{string(der), "\ufeff" + asPEM} {
			name := filepath.Join(t.TempDir(), "cert")
			if err := os.WriteFile(name, []byte(data), 0o644); err != nil {
				t.Fatal(err)
			}
			certs, err := ReadCertificates(name)
			if got := p.Seinfo("a", certs...); got != m[2] {
				t.Errorf("got %q, %v; want %q", got, err, m[2])
			}
		}
		if got := p.Seinfo("a", der[:len(der)-1]); got != "default" {
			t.Errorf("another certificate has the seinfo %q", got)
		}
	}
}

func TestProblems(t *testing.T) {
	for line, message := range map[string]string{
		"<signer signature=\u201caa\u201d/>":                      "curly quote",
		"<signer\u00a0signature='aa'/>":                           "U+00A0",
		"<signer signature='aa\u00a0'/>":                          "U+00A0",
		"<default><seinfo value='a\u00a0'/></default>":            "U+00A0",
		`<signer signature="xyz"/>`:                               "hexadecimal",
		`<signer signature="@PLATFORM"/>`:                         "keys.conf",
		`<signer signature="cc"><seinfo value="a:b"/></signer>`:   "want letters",
		`<signer signature="aa"><seinfo value="other"/></signer>`: "f:1 already gives",
		`<signr/>`:                      "unknown element",
		`<a></b>`:                       "closed by",
		strings.Repeat("<a>", MaxDepth): "limit of 32",
	} {
		_, problems := Parse("f", `<policy><signer signature="aa"><seinfo value="s"/></signer>`+"\n"+line+"\n</policy>\n")
		if len(problems) != 1 || problems[0].Line != 2 || !strings.Contains(problems[0].Message, message) {
			t.Errorf("%q: got %v, want one problem on line 2 with %q", line, problems, message)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		p, _ := Parse("f", text)
		if got := p.Seinfo("com.old", []byte{0xaa}); !isName(got) {
			t.Fatalf("the seinfo %q could carry attributes", got)
		}
	})
}
