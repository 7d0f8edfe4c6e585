package bundle

import (
	"bytes"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"strings"
)

// Keys are in the PEM files that OpenSSL reads and writes. For Ed25519 their DER
// is a constant and then 32 bytes (RFC 8410), which spares PID 1 crypto/x509.
const (
	publicBlock   = "PUBLIC KEY"
	publicPrefix  = "\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00"
	privateBlock  = "PRIVATE KEY"
	privatePrefix = "\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20"
)

// FormatKeys returns the files for both halves of a key.
func FormatKeys(key ed25519.PrivateKey) (private, public []byte) {
	return pem.EncodeToMemory(&pem.Block{Type: privateBlock, Bytes: append([]byte(privatePrefix), key.Seed()...)}),
		pem.EncodeToMemory(&pem.Block{Type: publicBlock, Bytes: append([]byte(publicPrefix), key[ed25519.SeedSize:]...)})
}

// ParsePublicKey reads decoded text.
func ParsePublicKey(text string) (ed25519.PublicKey, error) {
	if key := parseKey(text, publicBlock, publicPrefix); key != nil {
		return key, nil
	}
	if strings.Contains(text, privateBlock) {
		return nil, errors.New("this is a private key, where the public one (.pub) belongs")
	}
	return nil, errors.New("not an Ed25519 public key in PEM form, as `seinit policy keygen` writes")
}

// ParsePrivateKey reads decoded text.
func ParsePrivateKey(text string) (ed25519.PrivateKey, error) {
	if seed := parseKey(text, privateBlock, privatePrefix); seed != nil {
		return ed25519.NewKeyFromSeed(seed), nil
	}
	if strings.Contains(text, publicBlock) {
		return nil, errors.New("this is a public key; signing takes the private one")
	}
	return nil, errors.New("not an unencrypted Ed25519 private key in PEM form, as `seinit policy keygen` writes")
}

func parseKey(text, blockType, prefix string) []byte {
	block, _ := pem.Decode([]byte(text))
	if block == nil || block.Type != blockType {
		return nil
	}
	if key, ok := bytes.CutPrefix(block.Bytes, []byte(prefix)); ok && len(key) == ed25519.SeedSize {
		return key
	}
	return nil
}
