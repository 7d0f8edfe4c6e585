package adbclient

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/format/adb"
)

// UserKey returns the file with the public half of the user's adb key. What adb
// has not made yet it makes, as adb would, and it replaces nothing.
func UserKey() (string, error) {
	home, err := os.UserHomeDir()
	if err != nil {
		return "", err
	}
	private := filepath.Join(home, ".android", "adbkey")
	public := private + ".pub"
	key, err := readKey(private)
	if _, noPublic := os.Stat(public); noPublic == nil {
		if errors.Is(err, fs.ErrNotExist) {
			return "", fmt.Errorf("%s has lost its private half, %s: remove it, and a new key will be made", public, private)
		}
		return public, nil
	}
	if errors.Is(err, fs.ErrNotExist) {
		key, err = makeKey(private)
	}
	if err != nil {
		return "", err
	}
	host, _ := os.Hostname() // it is only a comment
	return public, create(public, 0o644, []byte(adb.Key{PublicKey: key.PublicKey, Comment: os.Getenv("USER") + "@" + host}.String()+"\n"))
}

func readKey(file string) (*rsa.PrivateKey, error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(data); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if key, ok := parsed.(*rsa.PrivateKey); ok && key.N.BitLen() == adb.KeyBits {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%s is not a key of the kind that adb makes", file)
}

func makeKey(file string) (*rsa.PrivateKey, error) {
	key, err := rsa.GenerateKey(rand.Reader, adb.KeyBits)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(file), 0o750); err != nil {
		return nil, err
	}
	return key, create(file, 0o600, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
}

func create(file string, perm fs.FileMode, data []byte) error {
	f, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Close())
}
