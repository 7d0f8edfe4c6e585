package adb

import (
	"crypto"
	"crypto/rsa"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

// KeysFile lists the hosts that a device lets in, one adbkey.pub to a line.
const KeysFile = "/adb_keys"

const (
	// KeyBits is the one size of key that adb uses.
	KeyBits     = 2048
	modulusSize = KeyBits / 8
	// A key is the modulus's length in words, a word and a number that speed up
	// Montgomery multiplication around the modulus itself, and the exponent.
	keySize = 4 + 4 + 2*modulusSize + 4
)

// A Key is the public key of a host.
type Key struct {
	rsa.PublicKey
	Comment string // by custom, user@host
}

// ParseKeys reads the decoded text of an adbkey.pub, or of a list of them. It
// returns the sound keys even if other lines are faulty.
func ParseKeys(name, text string) (keys []Key, err error) {
	if strings.Contains(text, "PRIVATE KEY-----") {
		return nil, fmt.Errorf("%s is a private key: give its public half, which adb keeps in adbkey.pub", name)
	}
	const maxFaults = 5
	var faults []error
	for pos, line := range source.Lines(name, text) {
		if key, err := parseKey(line); err == nil {
			keys = append(keys, key)
		} else if len(faults) < maxFaults {
			faults = append(faults, fmt.Errorf("%s: %w", pos, err))
		}
	}
	if keys == nil && faults == nil {
		return nil, fmt.Errorf("%s holds no key", name)
	}
	return keys, errors.Join(faults...)
}

func parseKey(line string) (Key, error) {
	// Old releases of adb end the line with a NUL.
	words := source.AppendFields(nil, strings.TrimRight(line, "\x00"))
	if len(words) == 0 {
		return Key{}, errors.New("not an adb key")
	}
	b, err := base64.StdEncoding.DecodeString(words[0])
	switch {
	case strings.HasPrefix(words[0], "ssh-"), strings.HasPrefix(words[0], "-----"):
		return Key{}, errors.New("an SSH or PEM key: adb has a form of its own, which `adb keygen` writes")
	case err != nil && source.Stray(words[0]) != nil:
		return Key{}, source.Stray(words[0])
	case err != nil || len(b) != keySize || binary.LittleEndian.Uint32(b) != modulusSize/4:
		return Key{}, fmt.Errorf("not an adb key, which is %d characters of base64 on one line; this has %d",
			base64.StdEncoding.EncodedLen(keySize), len(words[0]))
	}
	modulus := slices.Clone(b[8 : 8+modulusSize])
	slices.Reverse(modulus)
	e := binary.LittleEndian.Uint32(b[keySize-4:])
	key := Key{rsa.PublicKey{N: new(big.Int).SetBytes(modulus), E: int(e)}, strings.Join(words[1:], " ")}
	// The numbers that derive from the modulus show up a slip in copying it.
	if e != 3 && e != 65537 || key.N.BitLen() != KeyBits || key.N.Bit(0) == 0 || !slices.Equal(key.encode(), b) {
		return Key{}, errors.New("the key is damaged: its parts do not fit together")
	}
	return key, nil
}

func (k Key) encode() []byte {
	littleEndian := func(n *big.Int) []byte {
		b := n.FillBytes(make([]byte, modulusSize))
		slices.Reverse(b)
		return b
	}
	one := big.NewInt(1)
	inverse := new(big.Int).ModInverse(k.N, new(big.Int).Lsh(one, 32))
	rr := new(big.Int).Lsh(one, 2*KeyBits)
	b := binary.LittleEndian.AppendUint32(nil, modulusSize/4)
	b = binary.LittleEndian.AppendUint32(b, -uint32(inverse.Uint64()))
	b = slices.Concat(b, littleEndian(k.N), littleEndian(rr.Mod(rr, k.N)))
	return binary.LittleEndian.AppendUint32(b, uint32(k.E))
}

// String returns the key's line, without its end.
func (k Key) String() string {
	return strings.TrimSpace(base64.StdEncoding.EncodeToString(k.encode()) + " " + k.Comment)
}

// Signed reports whether the key's owner has signed a token. adb does not hash
// the token: it signs it as if it were a SHA-1 hash.
func (k Key) Signed(token, signature []byte) bool {
	return rsa.VerifyPKCS1v15(&k.PublicKey, crypto.SHA1, token, signature) == nil
}
