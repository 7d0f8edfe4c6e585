// Package keytest makes RSA keys for tests.
package keytest

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/seinit/seinit/internal/format/avb"
)

// A Key has 2048 bits.
type Key struct{ *rsa.PrivateKey }

func generate() Key {
	key, _ := rsa.GenerateKey(rand.Reader, 2048) // it fails only for a size that is too small
	return Key{key}
}

// Own and Other each return the same key throughout a test program.
var Own, Other = sync.OnceValue(generate), sync.OnceValue(generate)

// Encoded returns the public half in the format of a vbmeta.
func (k Key) Encoded() []byte {
	encoded, _ := avb.EncodeKey(k.Public()) // the size is one that it takes
	return encoded
}

// File writes the key in PEM.
func (k Key) File(t testing.TB) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "key.pem")
	if err := os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(k.PrivateKey)}), 0o600); err != nil {
		t.Fatal(err)
	}
	return file
}
