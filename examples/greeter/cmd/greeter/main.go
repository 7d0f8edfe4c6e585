// Command greeter greets and counts its visitors. docs/guide.md builds it up step by step.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/signal"
	"strconv"
	"sync/atomic"
	"syscall"

	"github.com/seinit/seinit/pkg/property"
)

const state = "/data/vendor/greeter/visits"

func main() {
	var props property.Client
	var visits atomic.Int64
	saved, _ := os.ReadFile(state) // there is none at the first start
	before, _ := strconv.ParseInt(string(saved), 10, 64)
	visits.Store(before)

	http.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		n := visits.Add(1)
		fmt.Fprintf(w, "Hello, visitor %d\n", n)
		if err := props.Set("vendor.greeter.visits", fmt.Sprint(n)); err != nil {
			log.Print(err)
		}
	})
	stopped, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	go func() { log.Fatal(http.ListenAndServe(":8080", nil)) }()
	log.Printf("starting after %d visits", before)

	<-stopped.Done()
	if err := os.WriteFile(state, fmt.Append(nil, visits.Load()), 0o600); err != nil {
		log.Print(err)
	}
}
