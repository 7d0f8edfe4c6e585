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
		forWindows                       = 8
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
	windows := windowsDescriptors()
	return usbBlock(magic, slices.Concat([]uint32{fullSpeed | highSpeed | superSpeed | forWindows}, counts, []uint32{uint32(len(windows))}), append(all, slices.Concat(windows...)...))
}

// windowsDescriptors returns the Microsoft OS descriptors by which Windows binds its own
// driver, WinUSB, to the interface, and gives it the GUID under which adb looks for it.
func windowsDescriptors() [][]byte {
	const (
		compatibleID, extendedProperty = 4, 5
		name, guid                     = "DeviceInterfaceGUID\x00", "{F72FE0D4-CBCB-407D-8814-9ED673D0DD6B}\x00"
		stringType                     = 1
	)
	le := binary.LittleEndian
	// Each has the interface's number, its own length, a version, its kind, and a count of one.
	descriptor := func(kind byte, data []byte) []byte {
		return slices.Concat(le.AppendUint32([]byte{0}, uint32(11+len(data))), []byte{1, 0, kind, 0, 1, 0}, data)
	}
	property := slices.Concat(le.AppendUint32(nil, stringType), le.AppendUint16(nil, uint16(len(name))), []byte(name), le.AppendUint32(nil, uint32(len(guid))), []byte(guid))
	return [][]byte{
		descriptor(compatibleID, append([]byte("\x00\x01WINUSB"), make([]byte, 16)...)),
		descriptor(extendedProperty, append(le.AppendUint32(nil, uint32(4+len(property))), property...)),
	}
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
