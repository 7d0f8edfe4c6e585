// Command qemu_data_key is a key program for an encrypted /data in QEMU; see docs/device-life.md.
// It keeps nothing secret from whoever runs the machine: it only hashes a value that QEMU was given.
package main

import (
	"crypto/sha256"
	"fmt"
	"os"
)

const item = "opt/seinit/data_key"

func main() {
	value, err := os.ReadFile("/sys/firmware/qemu_fw_cfg/by_name/" + item + "/raw")
	if len(value) == 0 {
		fmt.Fprintf(os.Stderr, "QEMU has no -fw_cfg name=%s (%v)\n", item, err)
		os.Exit(1)
	}
	fmt.Printf("%x\n", sha256.Sum256(value))
}
