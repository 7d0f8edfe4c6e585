package product

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/pkg/source"
)

// Signer returns what signs with the key of --avb-key.
func (o *Options) Signer(ctx context.Context) (crypto.Signer, error) {
	return LoadSigner(ctx, "--avb-key", o.AVBKey, o.AVBSigner)
}

// LoadSigner returns what signs with the key in the file that a flag names: that key, or else program.
func LoadSigner(ctx context.Context, flag, file, program string) (crypto.Signer, error) {
	public, private, err := readKey(flag, file)
	switch {
	case err != nil:
		return nil, err
	case program != "":
		return helper{ctx, program, file, public.(*rsa.PublicKey)}, nil
	case private == nil:
		return nil, fmt.Errorf("%s is a public key: give the private one, or a program that signs with it in --avb-signer", file)
	}
	return private, nil
}

// UpdateKeys returns those of --trust-key in AVB's form.
func (o *Options) UpdateKeys() (keys [][]byte, err error) {
	if len(o.TrustKeys) > update.MaxKeys {
		return nil, fmt.Errorf("an image trusts at most %d keys for updates", update.MaxKeys)
	}
	for _, file := range o.TrustKeys {
		public, _, err := readKey("--trust-key", file)
		if err != nil {
			return nil, err
		}
		key, _ := avb.EncodeKey(public) // readKey has tried it
		keys = append(keys, key)
	}
	return keys, nil
}

// readKey also takes a public key in AVB's form, as `avbtool extract_public_key` writes it.
func readKey(flag, file string) (public crypto.PublicKey, private crypto.Signer, err error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", flag, err)
	}
	if public, err := avb.DecodeKey(data); err == nil {
		return public, nil, nil
	}
	text, err := source.Decode(file, data)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", flag, err)
	}
	if public, private, err = parseKey([]byte(text)); err == nil {
		_, err = avb.EncodeKey(public)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", file, err)
	}
	return public, private, nil
}

func parseKey(text []byte) (crypto.PublicKey, crypto.Signer, error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "ENCRYPTED PRIVATE KEY" || block.Headers["DEK-Info"] != "" {
			return nil, nil, errors.New("the key has a passphrase: give its public half, and a program that signs in --avb-signer")
		}
		if key, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
			return key.Public(), key, nil
		}
		if key, err := x509.ParsePKCS8PrivateKey(block.Bytes); err == nil {
			if signer, ok := key.(crypto.Signer); ok {
				return signer.Public(), signer, nil
			}
		}
		if key, err := x509.ParsePKIXPublicKey(block.Bytes); err == nil {
			return key, nil, nil
		}
		if key, err := x509.ParsePKCS1PublicKey(block.Bytes); err == nil {
			return key, nil, nil
		}
	}
	return nil, nil, errors.New("it holds no RSA key in PEM; `openssl genrsa -out key.pem 4096` makes one")
}

// A helper is a program that keeps the private key to itself. It is called as avbtool calls a --signing_helper.
type helper struct {
	ctx           context.Context
	program, file string
	key           *rsa.PublicKey
}

func (h helper) Public() crypto.PublicKey { return h.key }

func (h helper) Sign(_ io.Reader, digest []byte, _ crypto.SignerOpts) ([]byte, error) {
	const sha256Info = "\x00\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20" // RFC 8017, 9.2
	cmd := exec.CommandContext(h.ctx, h.program, fmt.Sprint("SHA256_RSA", h.key.N.BitLen()), h.file)
	cmd.Stdin = bytes.NewReader(slices.Concat([]byte{0, 1}, bytes.Repeat([]byte{0xff}, h.key.Size()-2-len(sha256Info)-len(digest)), []byte(sha256Info), digest))
	cmd.Stderr = os.Stderr
	signature, err := cmd.Output()
	if err == nil && rsa.VerifyPKCS1v15(h.key, crypto.SHA256, digest, signature) != nil {
		err = fmt.Errorf("its output is no signature by the key in %s", h.file)
	}
	if err != nil {
		return nil, fmt.Errorf("--avb-signer %s: %w", h.program, err)
	}
	return signature, nil
}

// SigningKeys returns the public halves of the keys that sign this product's images,
// whether or not they sign this one. A key that cannot be read is for a release build to report.
func (d *Description) SigningKeys() (keys []crypto.PublicKey) {
	for _, file := range slices.Concat([]string{d.AVBKey, d.Product.Release.AVBKey}, d.TrustKeys, d.Product.Release.TrustKeys) {
		if public, _, err := readKey("", file); err == nil {
			keys = append(keys, public)
		}
	}
	return keys
}
