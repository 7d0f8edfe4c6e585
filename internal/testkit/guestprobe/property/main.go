// Property is a guest program with which tests use the property service in ways
// that getprop and setprop cannot.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/seinit/seinit/pkg/property"
)

var props property.Client

var commands = map[string]struct {
	usage string
	run   func(args []string) error
}{
	"send":      {"SOCKET NAME VALUE", send},
	"legacy":    {"NAME VALUE", legacy},
	"stall":     {"NAME", stall},
	"flood":     {"NAME", flood},
	"wait":      {"NAME VALUE", wait},
	"race":      {"PREFIX SETS", race},
	"fill":      {"PREFIX", fill},
	"count":     {"PREFIX", count},
	"tamper":    {"FILE", tamper},
	"freeze":    {"DIR", freeze},
	"thaw":      {"DIR", thaw},
	"abort":     {"DIR", abort},
	"classless": {"POLICY allow|deny", classless},
	"starved":   {"NAME", starved},
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) == 0 || commands[args[0]].run == nil {
		return errors.New("no such command")
	}
	c := commands[args[0]]
	if len(args)-1 != len(strings.Fields(c.usage)) {
		return fmt.Errorf("usage: %s %s", args[0], c.usage)
	}
	return c.run(args[1:])
}

// wait prints a property's value, waits for another, and prints its context.
func wait(args []string) error {
	value, err := props.Get(args[0])
	if err != nil {
		return err
	}
	fmt.Printf("waiting at [%s]\n", value)
	if err := props.Wait(context.Background(), args[0], args[1]); err != nil {
		return err
	}
	label, err := props.Label(args[0])
	fmt.Println("reached in", label.Context)
	return err
}

// pattern is a value whose first letter tells its length and all its other letters.
func pattern(letter byte) string { return strings.Repeat(string(rune(letter)), 16+3*int(letter-'a')) }

// race reads two properties, which share a backup, while init rewrites them.
func race(args []string) error {
	names := [2]string{args[0] + "a", args[0] + "b"}
	sets, err := strconv.Atoi(args[1])
	if err := errors.Join(err, props.Set(names[0], pattern('a')), props.Set(names[1], pattern('b'))); err != nil {
		return err
	}
	var done atomic.Bool
	go func() {
		defer done.Store(true)
		for i := 0; i < sets && err == nil; i++ {
			err = props.Set(names[i%2], pattern('a'+byte(i%26)))
		}
	}()
	var last [2]string
	changes := -len(last)
	for i := 0; !done.Load(); i ^= 1 {
		value, err := props.Get(names[i])
		if err != nil {
			return err
		}
		// Each of the two has every second letter.
		if value == "" || value != pattern(value[0]) || int(value[0]-'a')%2 != i {
			return fmt.Errorf("%s is torn: %q", names[i], value)
		}
		if value != last[i] {
			last[i] = value
			changes++
		}
	}
	fmt.Println("saw", changes, "changes, all whole")
	return err
}

// fill adds properties until one is refused.
func fill(args []string) error {
	for i := range 10_000 {
		if err := props.Set(args[0]+strconv.Itoa(i)+strings.Repeat("x", 2000), "1"); err != nil {
			return err
		}
	}
	return nil
}
