package bundle

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func key(seed byte) (ed25519.PrivateKey, ed25519.PublicKey) {
	private := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
	return private, private.Public().(ed25519.PublicKey)
}

func signed(t testing.TB, seed byte) Memory {
	b, err := New(7, Memory{Policy: []byte("policy"), "plat_file_contexts": []byte("/ u:object_r:rootfs:s0\n")})
	if err != nil {
		t.Fatal(err)
	}
	private, _ := key(seed)
	b.Sign(private)
	return b.Contents()
}

func trusting(seeds ...byte) (trust Trust) {
	for _, seed := range seeds {
		_, public := key(seed)
		trust.Keys = append(trust.Keys, public)
	}
	return trust
}

// The stored format is a promise: bundles that were signed must stay valid.
func TestFormat(t *testing.T) {
	b, err := New(3, Memory{Policy: nil})
	want := "seinit-policy-bundle 1\nversion 3\ne3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855  sepolicy\n"
	if err != nil || string(b.Contents()[Manifest]) != want {
		t.Errorf("got %q, %v", b.Contents()[Manifest], err)
	}
}

func TestRead(t *testing.T) {
	debug := Trust{Unsigned: true}
	for name, c := range map[string]struct {
		change func(Memory)
		trust  Trust
		want   string
	}{
		"second key":       {func(Memory) {}, trusting(2, 1), ""},
		"other key":        {func(Memory) {}, trusting(2), "bad signature"},
		"no key":           {func(Memory) {}, Trust{}, "trusts no key"},
		"no signature":     {func(m Memory) { delete(m, Signature) }, trusting(1), "unsigned"},
		"no manifest":      {func(m Memory) { delete(m, Manifest) }, trusting(1), "unsigned"},
		"missing file":     {func(m Memory) { delete(m, "plat_file_contexts") }, trusting(1), "partial: plat_file_contexts is missing"},
		"raised version":   {func(m Memory) { m[Manifest] = bytes.Replace(m[Manifest], []byte("n 7"), []byte("n 8"), 1) }, trusting(1), "bad signature"},
		"unlisted file":    {func(m Memory) { m["vendor_file_contexts"] = []byte("x") }, trusting(1), ""},
		"huge file":        {func(m Memory) { m[Policy] = make([]byte, MaxSize+1) }, trusting(1), "limit of 32 MiB"},
		"huge manifest":    {func(m Memory) { m[Manifest] = make([]byte, maxManifest+1) }, trusting(1), "limit of 16 KiB"},
		"debug, unsigned":  {func(m Memory) { delete(m, Signature) }, debug, ""},
		"debug, loose":     {func(m Memory) { delete(m, Signature); delete(m, Manifest); m["notes.txt"] = nil }, debug, ""},
		"debug, half way":  {func(m Memory) { delete(m, Manifest) }, debug, "partial"},
		"debug, cut short": {func(m Memory) { m[Policy] = m[Policy][:2] }, debug, "sepolicy does not match"},
		"debug, empty":     {func(m Memory) { clear(m) }, debug, "partial: sepolicy is missing"},
		"debug, way out": {func(m Memory) { m[Manifest] = bytes.Replace(m[Manifest], []byte("plat_"), []byte("../x_"), 1) },
			debug, `manifest:3: "../x_file_contexts" is neither`},
		"debug, many files": {func(m Memory) {
			m[Manifest] = append(m[Manifest], strings.Repeat("\n", MaxFiles)...)
		}, debug, "limit of 64 files"},
	} {
		m := signed(t, 1)
		c.change(m)
		b, err := Read(m, c.trust)
		if c.want == "" && (err != nil || len(b.Files) != 2) || c.want != "" && !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestAnyChangeIsRefused(t *testing.T) {
	original, trust := signed(t, 1), trusting(1)
	names, _ := original.Names()
	rapid.Check(t, func(t *rapid.T) {
		m := maps.Clone(original)
		name := rapid.SampledFrom(names).Draw(t, "file")
		data, at := slices.Clone(m[name]), rapid.IntRange(0, len(m[name])-1).Draw(t, "offset")
		switch rapid.IntRange(0, 2).Draw(t, "change") {
		case 0:
			data[at] ^= rapid.ByteMin(1).Draw(t, "bits")
		case 1:
			data = data[:at]
		default:
			data = append(data, data[at])
		}
		m[name] = data
		if _, err := Read(m, trust); err == nil {
			t.Fatal("taken")
		}
	})
}

// shifting is a folder whose every file is replaced once it has been read.
type shifting struct{ Memory }

func (s shifting) Read(name string, limit int) ([]byte, error) {
	defer func() { s.Memory[name] = []byte("swapped") }()
	return s.Memory.Read(name, limit)
}

func TestWhatWasVerifiedIsKept(t *testing.T) {
	b, err := Read(shifting{signed(t, 1)}, trusting(1))
	if err != nil || !maps.EqualFunc(b.Contents(), signed(t, 1), bytes.Equal) {
		t.Errorf("got %v, %v", b, err)
	}
}

func TestKeysAreStandard(t *testing.T) {
	private, public := key(1)
	privateText, publicText := FormatKeys(private)
	privateDER, _ := x509.MarshalPKCS8PrivateKey(private)
	publicDER, _ := x509.MarshalPKIXPublicKey(public)
	if !bytes.Equal(privateText, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: privateDER})) ||
		!bytes.Equal(publicText, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: publicDER})) {
		t.Error("crypto/x509 writes other files")
	}
	if got, err := ParsePrivateKey(string(privateText)); err != nil || !private.Equal(got) {
		t.Errorf("private key: %v", err)
	}
	if got, err := ParsePublicKey(string(publicText)); err != nil || !public.Equal(got) {
		t.Errorf("public key: %v", err)
	}
	if _, err := ParsePublicKey(string(privateText)); !strings.Contains(fmt.Sprint(err), "this is a private key") {
		t.Errorf("a private key as a public one: %v", err)
	}
}
