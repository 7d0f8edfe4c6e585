package avb

import (
	"crypto"
	"crypto/rsa"
	"errors"
	"fmt"
	"math/big"
)

const exponent = 65537

// EncodeKey returns a public key as `avbtool extract_public_key` writes it: its size in
// bits, -1/N modulo 2^32, the modulus N, and the square of 2^bits modulo N.
func EncodeKey(public crypto.PublicKey) ([]byte, error) {
	key, ok := public.(*rsa.PublicKey)
	if !ok {
		return nil, errors.New("verified boot needs an RSA key")
	}
	bits := key.N.BitLen()
	if bits != 2048 && bits != 4096 && bits != 8192 || key.E != exponent || key.N.Bit(0) == 0 {
		return nil, fmt.Errorf("the RSA key has %d bits and the exponent %d; verified boot needs 2048, 4096 or 8192 bits and %d", bits, key.E, exponent)
	}
	word := new(big.Int).Lsh(big.NewInt(1), 32)
	square := new(big.Int).Lsh(big.NewInt(1), uint(2*bits))
	out := be.AppendUint32(be.AppendUint32(nil, uint32(bits)), -uint32(new(big.Int).ModInverse(key.N, word).Uint64()))
	return append(append(out, key.N.Bytes()...), square.Mod(square, key.N).FillBytes(make([]byte, bits/8))...), nil
}

// DecodeKey undoes EncodeKey.
func DecodeKey(data []byte) (*rsa.PublicKey, error) {
	if len(data) < 8 || uint64(len(data)) != 8+uint64(be.Uint32(data))/4 {
		return nil, errors.New("it is no key in the format of `avbtool extract_public_key`")
	}
	return &rsa.PublicKey{N: new(big.Int).SetBytes(data[8:][:(len(data)-8)/2]), E: exponent}, nil
}

// Fingerprint names an encoded key in messages.
func Fingerprint(key []byte) string { return fmt.Sprintf("%.8x", sum(crypto.SHA256, key)) }
