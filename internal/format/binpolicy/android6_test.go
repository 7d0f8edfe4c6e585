package binpolicy

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/policytest"
)

func TestAndroid6(t *testing.T) {
	// Drivers 1 and 2 are the awkward ones: their number reads as the standard form's first byte.
	standard := policytest.Compile(t, 30, policytest.Platform+"(allowx domain sensor_device (ioctl chr_file (0x0101 0x5401 (range 0x8900 0x89ff))))")
	old := standard
	for was, is := range map[string]string{ // kind, form, driver, and the first of the bits
		"\x00\x01\x01\x01\x02\x00":                               "\x00\x01\x01\x02\x00",
		"\x00\x01\x01\x54\x02\x00":                               "\x00\x01\x54\x02\x00",
		"\x00\x01\x02\x00" + strings.Repeat("\x00", 17) + "\x02": "\x00\x10\x00" + strings.Repeat("\x00", 17) + "\x02",
	} {
		if n := bytes.Count(old, []byte(was)); n != 1 {
			t.Fatalf("%q is in the policy %d times", was, n)
		}
		old = bytes.Replace(old, []byte(was), []byte(is), 1)
	}
	p, err := Parse(old)
	if err != nil {
		t.Fatal(err)
	}
	for command, want := range map[uint16]bool{0x0101: true, 0x0102: false, 0x5401: true, 0x5402: false, 0x8927: true, 0x8a00: false} {
		equal(t, fmt.Sprintf("%#x", command), p.AllowsIoctl("shell", "sensor_device", "chr_file", command), want)
	}
	equal(t, "converted", FromAndroid6(old), standard)
	equal(t, "the standard form, converted", FromAndroid6(standard), nil)
	for _, data := range [][]byte{old, standard} {
		if _, err := Parse(data[:len(data)-1]); err == nil || !strings.Contains(err.Error(), "attribute map") {
			t.Errorf("one byte short: %v", err)
		}
	}
}
