// Command secmark puts packet_contexts in force. init runs it, and logs what it
// prints; see docs/packets.md.
package main

import (
	"fmt"
	"os"

	"github.com/seinit/seinit/internal/daemon/secmark"
)

func main() {
	var err error
	switch args := fmt.Sprint(os.Args[1:]); args {
	case "[load]":
		err = secmark.Load()
	case "[block]":
		err = secmark.Block()
	default:
		fmt.Fprintln(os.Stderr, "usage: secmark load|block\nLabel packets as packet_contexts says, or drop them all.")
		os.Exit(2)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
