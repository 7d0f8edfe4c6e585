// Package uboot makes what U-Boot needs to start a verified image, or one with two
// slots: signed FITs, scripts, and the settings that its device tree pins.
package uboot

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/u-root/u-root/pkg/dt"
)

// Places in the memory of QEMU's virt machine.
const (
	kernelAddress = 0x4040_0000
	// A 64-bit kernel runs where the FIT puts it, which spares U-Boot a copy. That has to be a multiple of 2 MiB.
	inPlaceAddress = 0x4800_0000
	fitAddress     = inPlaceAddress - kernelOffset
	kernelOffset   = 0xa0 // of the first image's data
)

const (
	configuration = "boot"
	cmdlineImage  = "cmdline"
	keyName       = "seinit"
)

var be = binary.BigEndian

func algorithm(key *rsa.PublicKey) dt.Property {
	return dt.PropertyString("algo", fmt.Sprint("sha256,rsa", key.N.BitLen()))
}

func node(name string, properties []dt.Property, children ...*dt.Node) *dt.Node {
	return &dt.Node{Name: name, Properties: properties, Children: children}
}

// texts takes names and values in turn.
func texts(pairs ...string) (list []dt.Property) {
	for i := 0; i < len(pairs); i += 2 {
		list = append(list, dt.PropertyString(pairs[i], pairs[i+1]))
	}
	return list
}

func isGzip(data []byte) bool { return bytes.HasPrefix(data, []byte("\x1f\x8b")) }

// FIT returns one image of a kernel, a ramdisk and a command line, with one signature over all three.
func FIT(arch string, kernel, ramdisk []byte, cmdline string, signer crypto.Signer) ([]byte, error) {
	key := signer.Public().(*rsa.PublicKey)
	if key.N.BitLen() > 4096 {
		return nil, fmt.Errorf("U-Boot takes keys of up to 4096 bits, and this has %d", key.N.BitLen())
	}
	script, err := setArguments(cmdline)
	if err != nil {
		return nil, err
	}
	images, signed := node("images", nil), []string{"/", "/configurations/" + configuration}
	add := func(name, kind string, data []byte, more ...dt.Property) {
		compression, sum := "none", sha256.Sum256(data)
		if kind == "kernel" && isGzip(data) {
			compression = "gzip"
		}
		properties := append([]dt.Property{{Name: "data", Value: data}}, texts("type", kind, "arch", arch, "os", "linux", "compression", compression)...)
		images.Children = append(images.Children, node(name, append(properties, more...), node("hash", append(texts("algo", "sha256"), dt.Property{Name: "value", Value: sum[:]}))))
		signed = append(signed, "/images/"+name, "/images/"+name+"/hash")
	}
	// What changes least comes first, where an update finds it again.
	address := uint32(kernelAddress)
	if arch == "arm64" && !isGzip(kernel) {
		address = inPlaceAddress
	}
	add("kernel", "kernel", kernel, dt.PropertyU32("load", address), dt.PropertyU32("entry", address))
	add("ramdisk", "ramdisk", ramdisk)
	add(cmdlineImage, "script", []byte(script))
	value, stringsRange := make([]byte, key.Size()), make([]byte, 8)
	signature := node("signature", append(texts("key-name-hint", keyName, "hashed-nodes", strings.Join(signed, "\x00")),
		algorithm(key), dt.Property{Name: "value", Value: value}, dt.Property{Name: "hashed-strings", Value: stringsRange}))
	fit := &dt.FDT{
		Header: dt.Header{Magic: dt.Magic, Version: 17, LastCompVersion: 16},
		RootNode: node("", append(texts("description", "seinit"), dt.PropertyU32("timestamp", 0), dt.PropertyU32("#address-cells", 1)), images,
			node("configurations", texts("default", configuration), node(configuration, texts("kernel", "kernel", "ramdisk", "ramdisk", "script", cmdlineImage), signature))),
	}
	var out bytes.Buffer
	if _, err := fit.Write(&out); err != nil {
		return nil, err
	}
	if !bytes.HasPrefix(out.Bytes()[kernelOffset:], kernel) {
		return nil, errors.New("the kernel is not where the boot command expects it in the FIT")
	}
	made, err := signer.Sign(nil, signedDigest(fit, out.Bytes(), signature), crypto.SHA256)
	if err != nil {
		return nil, err
	}
	copy(value, made)
	be.PutUint32(stringsRange[4:], fit.Header.SizeDtStrings)
	out.Reset()
	_, err = fit.Write(&out)
	return out.Bytes(), err
}

// signedDigest hashes what U-Boot does: the written tree and its strings, less the images' data,
// which have hashes of their own, and less the properties of the nodes that only hold others or the signature.
func signedDigest(fit *dt.FDT, blob []byte, signature *dt.Node) []byte {
	h, rest := sha256.New(), blob[fit.Header.OffDtStruct:]
	take := func(size int, hashed bool) {
		if size = (size + 3) &^ 3; hashed {
			h.Write(rest[:size])
		}
		rest = rest[size:]
	}
	var walk func(n *dt.Node)
	walk = func(n *dt.Node) {
		take(4+len(n.Name)+1, true)
		for _, p := range n.Properties {
			take(12+len(p.Value), p.Name != "data" && n != signature && n.Name != "configurations")
		}
		for _, child := range n.Children {
			walk(child)
		}
		take(4, true)
	}
	walk(fit.RootNode)
	h.Write(rest)
	return h.Sum(nil)
}
