// Command editloop stands for a user's daemon: a web server, which says which version it is.
package main

import (
	"log"
	"net"
	"net/http"

	"github.com/seinit/seinit/pkg/property"
)

// version is edited in the compiled program.
var version = "editloop-000"

func main() {
	l, err := net.Listen("tcp", "127.0.0.1:8080")
	if err != nil {
		log.Fatal(err)
	}
	if err := new(property.Client).Set("debug.editloop", version); err != nil {
		log.Fatal(err)
	}
	log.Fatal(http.Serve(l, nil))
}
