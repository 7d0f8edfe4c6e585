package adbd

import (
	"encoding/binary"
	"slices"
)

// usbDescriptors describes, at each speed, the interface that adb looks for: two
// bulk endpoints under the vendor's class, subclass 0x42 and protocol 1. The
// layout is that of linux/usb/functionfs.h.
func usbDescriptors() []byte {
	const (
		magic                            = 3
		fullSpeed, highSpeed, superSpeed = 1, 2, 4
		interfaceType, endpointType      = 4, 5
		companionType                    = 0x30
		fromHost, toHost                 = 0x01, 0x82
		bulk                             = 2
	)
	var counts []uint32
	var all []byte
	for _, packetSize := range []uint16{64, 512, 1024} {
		list := [][]byte{{9, interfaceType, 0, 0, 2, 0xff, 0x42, 1, 1}}
		for _, address := range []byte{fromHost, toHost} {
			list = append(list, []byte{7, endpointType, address, bulk, byte(packetSize), byte(packetSize >> 8), 0})
			if packetSize == 1024 {
				list = append(list, []byte{6, companionType, 4, 0, 0, 0})
			}
		}
		counts, all = append(counts, uint32(len(list))), append(all, slices.Concat(list...)...)
	}
	return usbBlock(magic, append([]uint32{fullSpeed | highSpeed | superSpeed}, counts...), all)
}

// usbStrings names the interface, in one language: US English.
func usbStrings() []byte {
	const magic = 2
	return usbBlock(magic, []uint32{1, 1}, []byte("\x09\x04ADB Interface\x00"))
}

// usbBlock puts a magic number, the whole length and further words before data.
func usbBlock(magic uint32, words []uint32, data []byte) (block []byte) {
	for _, word := range append([]uint32{magic, uint32(4*(2+len(words)) + len(data))}, words...) {
		block = binary.LittleEndian.AppendUint32(block, word)
	}
	return append(block, data...)
}
