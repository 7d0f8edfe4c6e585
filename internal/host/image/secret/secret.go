// Package secret finds the private half of a known public key in any bytes.
//
// It parses no format of keys. An RSA key is there if the modulus is, with one
// of its factors nearby; that holds for PKCS #1 and #8, OpenSSH, PuTTY and JWK.
// It looks through base64, hex, UTF-16 and compression, wherever in the bytes they start.
package secret

import (
	"bytes"
	"compress/bzip2"
	"crypto"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"io"
	"math/big"
	"slices"
	"strings"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

const (
	// reach is how far from the modulus a factor may be. The largest key that signs an image takes 5 KiB.
	reach = 8 << 10
	// A decompressed stream is looked at in pieces of this size, which overlap.
	piece = 64 << 20
	// The layers that are looked through: of text, as for a PEM file in base64, and in all.
	textLayers, allLayers = 2, 4
)

// In reports whether data holds the private half of one of the keys, which are of RSA or Ed25519.
// It cannot see a key that has a passphrase.
func In(data []byte, keys []crypto.PublicKey) bool {
	return finder(keys).search([][]byte{data}, textLayers, allLayers)
}

type finder []crypto.PublicKey

// search is given the same bytes at each alignment, since the fields of a key may be encoded one by one.
func (f finder) search(views [][]byte, text, layers int) bool {
	if slices.ContainsFunc(f, func(key crypto.PublicKey) bool { return holds(views, key) }) {
		return true
	}
	return layers > 0 && slices.ContainsFunc(views, func(data []byte) bool {
		return text > 0 && (f.search(fromBase64(data), text-1, layers-1) || f.search(fromHex(data), text-1, layers-1)) || f.searchStreams(data, layers-1)
	})
}

func holds(views [][]byte, key crypto.PublicKey) bool {
	for _, data := range views {
		switch key := key.(type) {
		case *rsa.PublicKey:
			for _, at := range places(data, key.N.Bytes()) {
				near := func(view []byte) bool { return hasFactor(view[max(at-reach, 0):min(at+reach, len(view))], key) }
				if slices.ContainsFunc(views, near) {
					return true
				}
			}
		case ed25519.PublicKey:
			if hasSeed(data, key) {
				return true
			}
		}
	}
	return false
}

func places(data, pattern []byte) (found []int) {
	for from := 0; ; from++ {
		i := bytes.Index(data[from:], pattern)
		if i < 0 {
			return found
		}
		from += i
		found = append(found, from)
	}
}

func hasFactor(data []byte, key *rsa.PublicKey) bool {
	var factor, rest big.Int
	for size := (key.Size() + 1) / 2; len(data) >= size; data = data[1:] {
		if data[size-1]&1 == 1 && factor.SetBytes(data[:size]).BitLen() > 1 && rest.Mod(key.N, &factor).Sign() == 0 {
			return true
		}
	}
	return false
}

// hasSeed tries the bytes after PKCS #8's header, those before the public key, as OpenSSH and Go have them, and the first.
func hasSeed(data []byte, key ed25519.PublicKey) bool {
	const header = "\x2b\x65\x70\x04\x22\x04\x20" // RFC 8410
	starts := []int{0}
	for _, at := range places(data, []byte(header)) {
		starts = append(starts, at+len(header))
	}
	for _, at := range places(data, key) {
		starts = append(starts, at-ed25519.SeedSize)
	}
	return slices.ContainsFunc(starts, func(at int) bool {
		return at >= 0 && at+ed25519.SeedSize <= len(data) && key.Equal(ed25519.NewKeyFromSeed(data[at:at+ed25519.SeedSize]).Public())
	})
}

// digits returns what data has of an alphabet. The rest may be line ends, quotes, or the
// zeros of UTF-16. What source code writes as \n, \r or 0x is left out too.
func digits(data []byte, alphabet string) []byte {
	var wanted [256]bool
	for _, c := range []byte(alphabet) {
		wanted[c] = true
	}
	kept := make([]byte, 0, len(data)/2)
	for i, c := range data {
		escaped := (c == 'n' || c == 'r') && i > 0 && data[i-1] == '\\'
		if wanted[c] && !escaped && (c != '0' || wanted['x'] || i+1 == len(data) || data[i+1] != 'x') {
			kept = append(kept, c)
		}
	}
	return kept
}

const letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"

func fromBase64(data []byte) (views [][]byte) {
	text := digits(data, letters+"+/-_")
	for i, c := range text { // the alphabet for URLs
		if j := strings.IndexByte("-_", c); j >= 0 {
			text[i] = "+/"[j]
		}
	}
	for skip := range min(4, len(text)) {
		view, _ := base64.RawStdEncoding.AppendDecode(nil, append(text[skip:], "AAAA"...)) // only the last digit can be left over
		views = append(views, view)
	}
	return views
}

func fromHex(data []byte) (views [][]byte) {
	text := digits(data, "0123456789abcdefABCDEF")
	for skip := range min(2, len(text)) {
		view, _ := hex.AppendDecode(nil, text[skip:]) // likewise
		views = append(views, view)
	}
	return views
}

// openers has, by its first bytes, each kind of compressed stream. Archives such as tar and cpio need none.
var openers = map[string]func([]byte) (io.Reader, error){
	"\x1f\x8b\x08": func(data []byte) (io.Reader, error) { return gzip.NewReader(bytes.NewReader(data)) },
	"\xfd7zXZ\x00": func(data []byte) (io.Reader, error) { return xz.NewReader(bytes.NewReader(data)) },
	"BZh":          func(data []byte) (io.Reader, error) { return bzip2.NewReader(bytes.NewReader(data)), nil },
	"\x28\xb5\x2f\xfd": func(data []byte) (io.Reader, error) {
		return zstd.NewReader(bytes.NewReader(data), zstd.WithDecoderConcurrency(1))
	},
	"PK\x03\x04": func(data []byte) (io.Reader, error) { // a member of a zip file
		const header = 30
		if len(data) < header {
			return nil, io.ErrUnexpectedEOF
		}
		start := header + int(binary.LittleEndian.Uint16(data[26:])) + int(binary.LittleEndian.Uint16(data[28:]))
		return flate.NewReader(bytes.NewReader(data[min(start, len(data)):])), nil
	},
}

// searchStreams takes what it can get. Most places that only look like a stream fail at once.
func (f finder) searchStreams(data []byte, layers int) bool {
	for magic, open := range openers {
		for _, at := range places(data, []byte(magic)) {
			stream, err := open(data[at:])
			for seen := new(bytes.Buffer); err == nil; seen.Next(max(seen.Len()-4*reach, 0)) {
				if _, err = io.CopyN(seen, stream, piece); f.search([][]byte{seen.Bytes()}, textLayers, layers) {
					return true
				}
			}
		}
	}
	return false
}
