// Command logger writes to the log in each way that a Go daemon may.
package main

import (
	"bufio"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/logd"
)

func main() {
	if slices.Contains(os.Args, "slog") {
		slog.New(logd.NewHandler(&logd.Options{Tag: "slog"})).WithGroup("fan").Warn("hot", "rpm", 1200)
		return
	}
	if slices.Contains(os.Args, "flood") {
		out := bufio.NewWriter(os.Stdout)
		defer out.Flush()
		for i := range 20000 {
			fmt.Fprintln(out, i+1, strings.Repeat("x", 300))
		}
		return
	}
	fmt.Println("to standard output")
	fmt.Fprintln(os.Stderr, "to standard error")
	if err := os.WriteFile("/dev/stderr", []byte("by way of /dev/stderr\n"), 0); err != nil {
		fmt.Println(err)
	}
	if slices.Contains(os.Args, "panic") {
		panic("on purpose")
	}
}
