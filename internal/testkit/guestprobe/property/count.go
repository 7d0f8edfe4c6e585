package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// count prompts for a name and a number of writers. It then lets the boot go on,
// prints the stored counters, and has each writer count upwards for ever in a
// property of its own, printing each set that is acknowledged.
func count(args []string) error {
	// The prompt is repeated for a host that resumes a copy of this machine.
	for ready := 0; ready <= 0; {
		fmt.Print("\ncount # ")
		ready, _ = unix.Poll([]unix.PollFd{{Fd: 0, Events: unix.POLLIN}}, 100)
	}
	var round string
	var writers int
	if _, err := fmt.Scanln(&round, &writers); err != nil {
		return err
	}
	if err := props.Set("debug.proceed", "1"); err != nil {
		return err
	}
	err := props.Wait(context.Background(), "sys.boot_completed", "1")
	all, listErr := props.List()
	if err := errors.Join(err, listErr); err != nil {
		return err
	}
	fmt.Println()
	for _, p := range all {
		if name, ok := strings.CutPrefix(p.Name, args[0]); ok {
			fmt.Printf("stored %s %s.\n", name, p.Value)
		}
	}
	failed := make(chan error)
	for w := range writers {
		go func() {
			for name, n := round+"."+strconv.Itoa(w), 1; ; n++ {
				if err := props.Set(args[0]+name, strconv.Itoa(n)); err != nil {
					failed <- err
					return
				}
				fmt.Printf("acknowledged %s %d.\n", name, n)
			}
		}()
	}
	return <-failed
}
