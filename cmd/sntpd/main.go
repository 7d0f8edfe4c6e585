// Command sntpd sets the clock from a time server. init starts it; see docs/network.md.
package main

import (
	"fmt"
	"os"

	"github.com/seinit/seinit/internal/daemon/sntpd"
	"github.com/seinit/seinit/internal/linux/klog"
)

func main() {
	if len(os.Args) > 1 {
		fmt.Fprintln(os.Stderr, "usage: sntpd\nIt asks the servers in the property persist.net.ntp, or else those of the DHCP lease.")
		os.Exit(2)
	}
	log := klog.Open("sntpd")
	log.Errorf("%v", sntpd.Run(log))
	os.Exit(1)
}
