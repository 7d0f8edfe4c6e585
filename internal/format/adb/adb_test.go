package adb

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"os"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestAHeaderSurvivesTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		word := rapid.Uint32()
		h := Header{Command(word.Draw(t, "command")), word.Draw(t, "0"), word.Draw(t, "1"), word.Draw(t, "length"), word.Draw(t, "sum")}
		wire := [HeaderSize]byte(h.Append(nil))
		got, err := ParseHeader(&wire, MaxPayload)
		if (err == nil) != (h.Length <= MaxPayload) || err == nil && got != h {
			t.Fatalf("%+v came back as %+v, %v", h, got, err)
		}
		wire[rapid.SampledFrom([]int{0, 3, 20, 23}).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "flip")
		if _, err := ParseHeader(&wire, MaxPayload); err == nil {
			t.Fatal("a damaged command was taken")
		}
	})
}

// testdata/adbkey.pub is from `adb keygen`. Its private half was thrown away.
func sample(t testing.TB) string {
	data, err := os.ReadFile("testdata/adbkey.pub")
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimSpace(string(data))
}

func TestAKeyIsWrittenAsADBWritesIt(t *testing.T) {
	line := sample(t)
	keys, err := ParseKeys("k", "# two\r\n"+line+"\r\n\n  "+strings.Fields(line)[0]+"\x00")
	if err != nil || len(keys) != 2 || keys[0].String() != line || keys[1].Comment != "" || keys[1].N.Cmp(keys[0].N) != 0 {
		t.Errorf("got %v, %v", keys, err)
	}
}

func TestFaultyKeys(t *testing.T) {
	line := sample(t)
	for text, want := range map[string]string{
		"# nothing\n":                     "k holds no key",
		"-----BEGIN PRIVATE KEY-----\nAA": "k is a private key",
		"\nssh-rsa AAAA me":               "k:2: an SSH or PEM key",
		line[:76] + "\n" + line[76:]:      "k:1: not an adb key, which is 700 characters of base64 on one line; this has 76",
		line[:99] + "AAAA" + line[103:]:   "k:1: the key is damaged",
	} {
		if keys, err := ParseKeys("k", text); keys != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %q", text, err, want)
		}
	}
}

func TestOnlyTheOwnerSigns(t *testing.T) {
	owner, err := rsa.GenerateKey(rand.Reader, KeyBits)
	if err != nil {
		t.Fatal(err)
	}
	keys, err := ParseKeys("k", Key{PublicKey: owner.PublicKey}.String()+"\n"+sample(t))
	if err != nil {
		t.Fatal(err)
	}
	token := []byte(strings.Repeat("t", TokenSize))
	signature, _ := rsa.SignPKCS1v15(nil, owner, crypto.SHA1, token)
	if !keys[0].Signed(token, signature) || keys[1].Signed(token, signature) || keys[0].Signed(make([]byte, TokenSize), signature) || keys[0].Signed(token, nil) {
		t.Error("a signature holds for one key and one token, and no other")
	}
}

func FuzzKeys(f *testing.F) {
	f.Add(sample(f))
	f.Fuzz(func(t *testing.T, text string) {
		keys, _ := ParseKeys("k", text)
		for _, key := range keys {
			if again, err := ParseKeys("k", Key{PublicKey: key.PublicKey}.String()); err != nil || !again[0].Equal(&key.PublicKey) {
				t.Errorf("%v does not come back: %v", key, err)
			}
		}
	})
}
