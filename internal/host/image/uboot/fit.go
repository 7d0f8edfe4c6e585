// Package uboot makes what U-Boot needs to start an image: its boot
// command, signed FITs, and the settings that its device tree pins.
package uboot

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"path"
	"slices"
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

// IsGzip reports whether a kernel is compressed so.
func IsGzip(data []byte) bool { return bytes.HasPrefix(data, []byte("\x1f\x8b")) }

// fitImage is a node of a FIT's /images.
func (s System) fitImage(name, kind string, data []byte, more ...dt.Property) *dt.Node {
	compression, sum := "none", sha256.Sum256(data)
	if name == "kernel" && IsGzip(data) {
		compression = "gzip"
	}
	properties := append([]dt.Property{{Name: "data", Value: data}}, texts("type", kind, "arch", s.Arch, "os", "linux", "compression", compression)...)
	return node(name, append(properties, more...), node("hash", append(texts("algo", "sha256"), dt.Property{Name: "value", Value: sum[:]})))
}

func loadedAt(address uint32) []dt.Property {
	return []dt.Property{dt.PropertyU32("load", address), dt.PropertyU32("entry", address)}
}

// FITPartition returns what StartFITPartition starts.
func (s System) FITPartition(signer crypto.Signer) ([]byte, error) {
	address := uint32(kernelAddress)
	if s.Arch == "arm64" && !IsGzip(s.Kernel) {
		address = inPlaceAddress
	}
	// What changes least comes first, where an update finds it again.
	fit, err := s.fit(signer, s.fitImage("kernel", "kernel", s.Kernel, loadedAt(address)...), s.fitImage("ramdisk", "ramdisk", s.Ramdisk))
	if err == nil && !bytes.HasPrefix(fit[kernelOffset:], s.Kernel) {
		return nil, errors.New("the kernel is not where the boot command expects it in the FIT")
	}
	return fit, err
}

// FITFile returns what StartFITFile starts. Its kernel runs wherever the file is loaded, and writes
// past its own end, so it comes last. The padding keeps it in step with the blocks of an older one.
func (s System) FITFile(signer crypto.Signer) ([]byte, error) {
	var images []*dt.Node
	for _, t := range s.Trees {
		images = append(images, s.fitImage(path.Base(t.Name), "flat_dt", pad(t.Data, 4096)))
	}
	return s.fit(signer, append(images, s.fitImage("ramdisk", "ramdisk", pad(s.Ramdisk, 4096)), s.fitImage("kernel", "kernel_noload", s.Kernel, loadedAt(0)...))...)
}

// fit adds the command line to images, and a signed configuration for each tree, and for none.
func (s System) fit(signer crypto.Signer, images ...*dt.Node) ([]byte, error) {
	key := signer.Public().(*rsa.PublicKey)
	if key.N.BitLen() > 4096 {
		return nil, fmt.Errorf("U-Boot takes keys of up to 4096 bits, and this has %d", key.N.BitLen())
	}
	script, err := s.prepare()
	if err != nil {
		return nil, err
	}
	configurations := node("configurations", texts("default", configuration))
	for _, t := range append([]Tree{{Name: configuration}}, s.Trees...) {
		name := path.Base(t.Name)
		uses, signed := []string{"kernel", "kernel", "ramdisk", "ramdisk", "script", cmdlineImage}, []string{"/", "/configurations/" + name}
		if t.Data != nil {
			uses = append(uses, "fdt", name)
		}
		for use := range slices.Chunk(uses, 2) {
			signed = append(signed, "/images/"+use[1], "/images/"+use[1]+"/hash")
		}
		signature := node("signature", append(texts("key-name-hint", keyName, "hashed-nodes", strings.Join(signed, "\x00")),
			algorithm(key), dt.Property{Name: "value", Value: make([]byte, key.Size())}, dt.Property{Name: "hashed-strings", Value: make([]byte, 8)}))
		configurations.Children = append(configurations.Children, node(name, texts(uses...), signature))
	}
	fit := &dt.FDT{
		Header: dt.Header{Magic: dt.Magic, Version: 17, LastCompVersion: 16},
		RootNode: node("", append(texts("description", "seinit"), dt.PropertyU32("timestamp", 0), dt.PropertyU32("#address-cells", 1)),
			node("images", nil, append(images, s.fitImage(cmdlineImage, "script", []byte(script)))...), configurations),
	}
	unsigned := encode(fit)
	for _, c := range configurations.Children {
		signature := c.Children[0]
		made, err := signer.Sign(nil, signedDigest(fit, unsigned, strings.Split(string(property(signature, "hashed-nodes")), "\x00")), crypto.SHA256)
		if err != nil {
			return nil, err
		}
		copy(property(signature, "value"), made)
		be.PutUint32(property(signature, "hashed-strings")[4:], fit.Header.SizeDtStrings)
	}
	return encode(fit), nil
}

// signedDigest hashes what U-Boot does of the written tree: the signed nodes, less the images' data,
// which have hashes of their own; the names of those nodes' children; and the strings.
func signedDigest(fit *dt.FDT, blob []byte, signed []string) []byte {
	h, rest := sha256.New(), blob[fit.Header.OffDtStruct:]
	take := func(size int, hashed bool) {
		if size = (size + 3) &^ 3; hashed {
			h.Write(rest[:size])
		}
		rest = rest[size:]
	}
	var walk func(n *dt.Node, parent string)
	walk = func(n *dt.Node, parent string) {
		name := path.Join(parent, n.Name)
		whole := slices.Contains(signed, name)
		named := whole || slices.Contains(signed, parent)
		take(4+len(n.Name)+1, named)
		for _, p := range n.Properties {
			take(12+len(p.Value), whole && p.Name != "data")
		}
		for _, child := range n.Children {
			walk(child, name)
		}
		take(4, named)
	}
	walk(fit.RootNode, "/")
	h.Write(rest)
	return h.Sum(nil)
}
