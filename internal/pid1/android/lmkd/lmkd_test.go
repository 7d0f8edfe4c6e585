package lmkd

import (
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"testing"
)

func TestALateDaemonHearsOfAll(t *testing.T) {
	c := Client{Socket: filepath.Join(t.TempDir(), "lmkd")}
	c.Register(7, 1000, -600)
	c.Register(8, 0, 0)
	c.Unregister(8)
	l, err := net.Listen("unixpacket", c.Socket)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	c.Register(9, 0, 1)
	c.Unregister(7)
	conn, err := l.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	var got []string
	for range 3 {
		buf := make([]byte, 64)
		n, _ := conn.Read(buf)
		got = append(got, fmt.Sprintf("%x", buf[:n]))
	}
	slices.Sort(got)
	if want := []string{"0000000100000007000003e8fffffda800000001", "0000000100000009000000000000000100000001", "0000000200000007"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
