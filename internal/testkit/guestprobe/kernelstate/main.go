// Command kernelstate prints, for the guest tests, what no file in /proc shows:
//
//	kernelstate                   the time zone and a key's mapping
//	kernelstate cached FILE...    whether each file's first page is in the page cache
//	kernelstate passcred FD...    each socket's SO_PASSCRED
package main

import (
	"fmt"
	"log"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

func main() {
	if len(os.Args) == 1 {
		settings()
		return
	}
	ask := map[string]func(string) (int, error){"cached": cached, "passcred": passcred}[os.Args[1]]
	if ask == nil {
		log.Fatalf("unknown question %q", os.Args[1])
	}
	for _, arg := range os.Args[2:] {
		n, err := ask(arg)
		if err != nil {
			log.Fatalf("%s: %v", arg, err)
		}
		fmt.Println(n)
	}
}

func cached(name string) (int, error) {
	fd, err := unix.Open(name, unix.O_RDONLY, 0)
	if err != nil {
		return 0, err
	}
	page, err := unix.Mmap(fd, 0, 1, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return 0, err
	}
	var resident byte
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&page[0])), 1, uintptr(unsafe.Pointer(&resident))); errno != 0 {
		return 0, errno
	}
	return int(resident & 1), nil
}

func passcred(number string) (int, error) {
	fd, err := strconv.Atoi(number)
	if err != nil {
		return 0, err
	}
	return unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PASSCRED)
}

func settings() {
	var zone struct{ minutesWest, dst int32 }
	if _, _, errno := unix.Syscall(unix.SYS_GETTIMEOFDAY, 0, uintptr(unsafe.Pointer(&zone)), 0); errno != 0 {
		log.Fatal(errno)
	}
	terminal, err := os.Open("/dev/tty0")
	if err != nil {
		log.Fatal(err)
	}
	const getEntry = 0x4b46 // KDGKBENT
	entry := struct {
		table, index uint8
		value        uint16
	}{index: 30}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, terminal.Fd(), getEntry, uintptr(unsafe.Pointer(&entry))); errno != 0 {
		log.Fatal(errno)
	}
	fmt.Printf("minutes west %d, key 30 %#x\n", zone.minutesWest, entry.value)
}
