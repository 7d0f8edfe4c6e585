package uboot

import (
	"bytes"
	"errors"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/u-root/u-root/pkg/dt"
)

// ErrNoTree says that a file has no device tree of U-Boot's in a form that can be rewritten.
var ErrNoTree = errors.New("no device tree of U-Boot's found")

// CanVerify reports whether a U-Boot was built with CONFIG_FIT_SIGNATURE. Only that code names this property.
func CanVerify(loader []byte) bool { return bytes.Contains(loader, []byte("hashed-strings\x00")) }

// An Edit changes a device tree, given its root.
type Edit func(root *dt.Node) error

// EditTrees returns a loader's file with each of U-Boot's own device trees edited. The file is a
// device tree, or ends in a legacy image or a FIT that begins on a sector, perhaps after an SPL.
func EditTrees(loader []byte, edit Edit) ([]byte, error) {
	for at := 0; at+legacyHeader < len(loader); at += 512 {
		edited, err := []byte(nil), ErrNoTree
		switch rest := loader[at:]; be.Uint32(rest) {
		case legacyMagic:
			edited, err = editLegacy(rest, edit)
		case dt.Magic:
			edited, err = editTree(rest, edit, at == 0)
		}
		if !errors.Is(err, ErrNoTree) {
			return slices.Concat(loader[:at], edited), err
		}
	}
	return nil, ErrNoTree
}

func isPadding(data []byte) bool { return len(bytes.Trim(data, "\x00\xff")) == 0 }

// editLegacy takes an image whose data is U-Boot with its tree appended.
func editLegacy(image []byte, edit Edit) ([]byte, error) {
	size, data := int64(be.Uint32(image[12:])), image[legacyHeader:]
	if size > int64(len(data)) || !isPadding(data[size:]) {
		return nil, ErrNoTree
	}
	data = data[:size]
	for at := 0; at+8 < len(data); at += 4 {
		if be.Uint32(data[at:]) != dt.Magic {
			continue
		}
		if tree, err := editTree(data[at:], edit, true); !errors.Is(err, ErrNoTree) {
			return seal(image[:legacyHeader], slices.Concat(data[:at], tree)), err
		}
	}
	return nil, ErrNoTree
}

// editTree takes a FIT or, if plain, any device tree.
func editTree(data []byte, edit Edit, plain bool) ([]byte, error) {
	size := int64(be.Uint32(data[4:]))
	if size > int64(len(data)) {
		return nil, ErrNoTree
	}
	tree, err := dt.ReadFDT(bytes.NewReader(data[:size]))
	if err != nil || tree.RootNode == nil {
		return nil, ErrNoTree
	}
	if images, ok := tree.RootNode.LookupChildByName("images"); ok {
		return editFIT(tree, images, data[min(Align(size, 4), int64(len(data))):], edit)
	} else if !plain || !isPadding(data[size:]) {
		return nil, ErrNoTree
	}
	if err := edit(tree.RootNode); err != nil {
		return nil, err
	}
	return encode(tree), nil
}

// editFIT takes one whose images have their data within them, or in external, which follows it.
func editFIT(fit *dt.FDT, images *dt.Node, external []byte, edit Edit) ([]byte, error) {
	if _, signed := fit.RootNode.Find(func(n *dt.Node) bool { return strings.HasPrefix(n.Name, "signature") }); signed {
		return nil, ErrNoTree
	}
	var after []byte
	var end int64
	found := ErrNoTree
	for _, image := range images.Children {
		data, place := property(image, "data"), slices.Concat(property(image, "data-offset"), property(image, "data-size"))
		if data == nil {
			if len(place) != 8 {
				return nil, ErrNoTree
			}
			from := int64(be.Uint32(place))
			to := from + int64(be.Uint32(place[4:]))
			if to > int64(len(external)) {
				return nil, ErrNoTree
			}
			data, end = external[from:to], max(end, to)
		}
		if string(property(image, "type")) == "flat_dt\x00" && len(data) > 8 {
			var err error
			if data, err = editTree(data, edit, true); err != nil {
				return nil, err
			}
			found, image.Children = nil, nil // its hashes
		}
		if len(place) == 0 {
			image.UpdateProperty("data", data)
			continue
		}
		image.Update(dt.PropertyU32("data-offset", uint32(len(after))))
		image.Update(dt.PropertyU32("data-size", uint32(len(data))))
		after = append(after, pad(data, 8)...)
	}
	if !isPadding(external[end:]) {
		found = ErrNoTree
	}
	return append(pad(encode(fit), 4), after...), found
}

func property(n *dt.Node, name string) []byte {
	if p, ok := n.LookProperty(name); ok {
		return p.Value
	}
	return nil
}

func encode(tree *dt.FDT) []byte {
	var out bytes.Buffer
	_, _ = tree.Write(&out) // a buffer takes everything
	return out.Bytes()
}

// Align rounds n up to a multiple of unit.
func Align(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

func pad(data []byte, unit int64) []byte {
	return slices.Concat(data, make([]byte, Align(int64(len(data)), unit)-int64(len(data))))
}

const legacyMagic, legacyHeader = 0x27051956, 64

// seal returns an image in U-Boot's legacy format, with the size and the checksums put into a copy of header.
func seal(header, data []byte) []byte {
	image := slices.Concat(header, data)
	be.PutUint32(image, legacyMagic)
	be.PutUint32(image[4:], 0)
	be.PutUint32(image[12:], uint32(len(data)))
	be.PutUint32(image[24:], crc32.ChecksumIEEE(data))
	be.PutUint32(image[4:], crc32.ChecksumIEEE(image[:legacyHeader]))
	return image
}

// Script returns text in the legacy format, as `mkimage -T script` would.
func Script(text string) []byte {
	const linux, arm, script = 5, 2, 6
	header := make([]byte, legacyHeader)
	copy(header[28:], []byte{linux, arm, script})
	return seal(header, append(be.AppendUint32(be.AppendUint32(nil, uint32(len(text))), 0), text...))
}
