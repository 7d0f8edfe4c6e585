package examples

import (
	"flag"
	"os"
	"os/exec"
	"testing"

	"github.com/seinit/seinit/internal/testkit/guesttest"
)

var coldFlag = flag.Bool("cold", false, "run TestTheGatewayIsReproducible, which fetches every package again")

// The second build has only the first one's lock in common with it.
func TestTheGatewayIsReproducible(t *testing.T) {
	if !*coldFlag {
		t.Skip("`make test-reproducible` runs it")
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir+"/first", os.DirFS("gateway")); err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), "sh", "-exc", `
		"$0" build --release --board qemu-arm --product first -o one
		umask 077
		cp -r first 'the second'
		cd 'the second'
		TZ=Asia/Tokyo LC_ALL=C SEINIT_CACHE="$PWD/../cold cache" "$0" build --release --board qemu-arm -o ../two
		find ../two/root -name '*.pyc' | grep -q .
		diff -r --no-dereference ../one ../two`, guesttest.Seinit(t))
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
