package secret

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// shell runs a line with the keys that OpenSSL has made in dir, and returns what it prints.
func shell(t *testing.T, dir, line string) []byte {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", line)
	cmd.Dir = dir
	out, err := cmd.Output()
	if err != nil || len(out) == 0 {
		t.Fatalf("%s: %v", line, err)
	}
	return out
}

func TestFormsThatOtherToolsWrite(t *testing.T) {
	if _, err := exec.LookPath("openssl"); err != nil {
		t.Skip(err)
	}
	for algorithm, own := range map[string][]string{
		"rsa":     {"openssl rsa -in key -traditional", "openssl rsa -in key -traditional -outform DER", "openssl rsa -in key -text -noout"},
		"ed25519": {"openssl pkey -in key -outform DER | tail -c32"},
	} {
		dir := t.TempDir()
		block, _ := pem.Decode(shell(t, dir, "for k in key other; do openssl genpkey -algorithm "+algorithm+" -out $k; done; openssl pkey -in key -pubout"))
		public, err := x509.ParsePKIXPublicKey(block.Bytes)
		if err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(filepath.Join(dir, "filler"), bytes.Repeat([]byte("some text, 1\x00\xff\n"), 999), 0o644); err != nil {
			t.Fatal(err)
		}
		keys := []crypto.PublicKey{public}
		for _, line := range append(own,
			"cat key", "openssl pkey -in key -outform DER", "cat filler key filler", "openssl pkey -in key -outform DER | cat filler - filler",
			`sed 's/$/\r/; s/^/# /' key`, `sed 's/$/\\n/' key | tr -d '\n'`, "iconv -t UTF-16 key", "base64 key", "od -An -v -tx1 key",
			`openssl pkey -in key -outform DER | od -An -v -tx1 | sed 's/ /, 0x/g'`,
			"tar c filler key", "tar cz filler key", "gzip <key | cat filler - | gzip", "gzip <key | base64",
			"xz <key", "bzip2 <key", "zstd <key", "zip -q - filler key", "python3 -m zipfile -c z filler key; cat z",
		) {
			if _, err := exec.LookPath(strings.Fields(line)[0]); err == nil && !In(shell(t, dir, line), keys) {
				t.Errorf("%s: the key is not found in the output of %s", algorithm, line)
			}
		}
		for _, line := range []string{
			"cat other", "openssl pkey -in key -pubout | cat - other", "openssl pkey -in key -pubout -outform DER", "tar cz other filler",
			"openssl req -x509 -key key -subj /CN=a",
		} {
			if In(shell(t, dir, line), keys) {
				t.Errorf("%s: a false alarm for %s", algorithm, line)
			}
		}
	}
}

func TestAKeyIsFoundAmongAnyBytes(t *testing.T) {
	private := ed25519.NewKeyFromSeed([]byte("thirty-two bytes make a seed ..."))
	der, _ := x509.MarshalPKCS8PrivateKey(private)
	text, keys := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), []crypto.PublicKey{private.Public()}
	noise := rapid.Custom(func(t *rapid.T) []byte {
		magic := rapid.SampledFrom([]string{"", "\x1f\x8b\x08", "BZh9", "PK\x03\x04", "\x28\xb5\x2f\xfd", "\xfd7zXZ\x00"}).Draw(t, "magic")
		return append([]byte(magic), rapid.SliceOf(rapid.Byte()).Draw(t, "bytes")...)
	})
	rapid.Check(t, func(t *rapid.T) {
		before, after := noise.Draw(t, "before"), noise.Draw(t, "after")
		if In(bytes.Join([][]byte{before, after}, nil), keys) || !In(bytes.Join([][]byte{before, text, after}, nil), keys) {
			t.Error("wrong answer")
		}
	})
}
