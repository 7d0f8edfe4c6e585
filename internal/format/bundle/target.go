package bundle

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

// TargetFile says which devices a bundle is for. It is named like a context
// file, since every release takes those, and signs them with the rest.
const TargetFile = "target_contexts"

// ProductProperty holds an image's name from seinit.toml.
const ProductProperty = "ro.build.product_name"

const targetHeader = "seinit-policy-target 1"

// A Target describes an image, or those that a bundle is for.
type Target struct {
	// Product is "" for an image that has no name.
	Product string
	// Hardware and Image, the image's version, are left out of a bundle whose maker was not told them.
	Hardware string
	Image    uint64
}

// Encode returns the content of TargetFile.
func (t Target) Encode() []byte {
	return fmt.Appendf(nil, "%s\nproduct %s\nhardware %s\nimage %d\n", targetHeader, t.Product, t.Hardware, t.Image)
}

// Target returns what the bundle says of the devices that it is for.
func (b *Bundle) Target() (t Target, err error) {
	data, stated := b.Files[TargetFile]
	if !stated {
		return t, nil
	}
	if lines := strings.Split(string(data), "\n"); len(lines) > 3 {
		t.Product, t.Hardware = strings.TrimPrefix(lines[1], "product "), strings.TrimPrefix(lines[2], "hardware ")
		t.Image, _ = strconv.ParseUint(strings.TrimPrefix(lines[3], "image "), 10, 64)
	}
	if string(t.Encode()) != string(data) {
		return t, fmt.Errorf("%s: the format is not %q", TargetFile, targetHeader)
	}
	return t, nil
}

// Suits says why the bundle is not for an image. One that names no version of the
// image is for those up to its own version, so that it too is outgrown.
func (b *Bundle) Suits(image Target) error {
	t, err := b.Target()
	switch newest := cmp.Or(t.Image, b.Version, 1); {
	case err != nil:
		return err
	case t.Product != image.Product:
		return fmt.Errorf("it is for the product %q, and this is %q", t.Product, image.Product)
	case t.Hardware != "" && t.Hardware != image.Hardware:
		return fmt.Errorf("it is for the hardware %q, and this is %q", t.Hardware, image.Hardware)
	case newest < image.Image:
		return fmt.Errorf("too old: it is for images up to version %d, and this one has version %d", newest, image.Image)
	}
	return nil
}
