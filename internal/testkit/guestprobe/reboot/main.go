// Command reboot stands for a daemon that finds its hardware missing, and asks for a restart.
package main

import (
	"log"

	"github.com/seinit/seinit/pkg/property"
)

func main() {
	if err := new(property.Client).Set("sys.powerctl", "reboot"); err != nil {
		log.Fatal(err)
	}
}
