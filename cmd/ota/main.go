// Command ota installs system updates on a device with two slots; see docs/updates.md.
package main

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/seinit/seinit/internal/daemon/ota"
)

func main() {
	debug.SetMemoryLimit(16 << 20)
	if err := ota.Main(os.Args[1:]); errors.Is(err, ota.ErrUsage) {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(2)
	} else if errors.Is(err, ota.ErrNothingToDo) {
		fmt.Println(err)
		os.Exit(3)
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "ota:", err)
		os.Exit(1)
	}
}
