// Command winusb asks a USB device for its Microsoft OS descriptors, as Windows does, and prints them.
package main

import (
	"encoding/binary"
	"fmt"
	"log"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

func main() {
	device, err := os.OpenFile(os.Args[1], os.O_RDWR, 0)
	if err != nil {
		log.Fatal(err)
	}
	ask := func(kind, request uint8, value, index uint16) []byte {
		data := make([]byte, 255)
		transfer := struct {
			kind, request        uint8
			value, index, length uint16
			timeout              uint32
			data                 *byte
		}{kind, request, value, index, uint16(len(data)), 30_000, &data[0]}
		const control = 3<<30 | unsafe.Sizeof(transfer)<<16 | 'U'<<8
		n, _, errno := unix.Syscall(unix.SYS_IOCTL, device.Fd(), control, uintptr(unsafe.Pointer(&transfer)))
		if errno != 0 {
			log.Fatalf("request %d for %#x, %d: %v", request, value, index, errno)
		}
		return data[:n]
	}
	text := func(data []byte) string { return strings.ReplaceAll(string(data), "\x00", "") }
	signature := ask(0x80, 6, 3<<8|0xee, 0)
	fmt.Println(text(signature[2:16]))
	fmt.Println(text(ask(0xc0, signature[16], 0, 4)[18:26]))
	property := ask(0xc1, signature[16], 0, 5)[10:]
	end := 10 + binary.LittleEndian.Uint16(property[8:])
	fmt.Printf("%s=%s\n", text(property[10:end]), text(property[end+4:]))
}
