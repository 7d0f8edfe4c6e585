package watchdogd

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestFeedsComeWithinTheDriversTimeout(t *testing.T) {
	for timeout, want := range map[int]time.Duration{
		30: 10 * time.Second, 60: 10 * time.Second, 25: 5 * time.Second, 16: 8 * time.Second, 1: time.Second / 2,
	} {
		if got := fit(10, 20, timeout); got != want {
			t.Errorf("timeout %d: got %v, want %v", timeout, got, want)
		}
	}
}

func TestTheHardwareComesBeforeSoftdog(t *testing.T) {
	const soft = " sys/devices/virtual/watchdog/watchdog"
	for files, want := range map[string]string{
		"dev/null":                                "[] false",
		"dev/watchdog dev/watchdog0":              "[/dev/watchdog] true",
		"dev/watchdog dev/watchdog0" + soft + "0": "[/dev/watchdog] false",
		"dev/watchdog dev/watchdog0 dev/watchdog1 dev/watchdog2" + soft + "0": "[/dev/watchdog1] true",
		"dev/watchdog dev/watchdog0 dev/watchdog1" + soft + "1":               "[/dev/watchdog] true",
	} {
		tree := map[string]string{}
		for name := range strings.FieldsSeq(files) {
			tree[name] = ""
		}
		root := texttest.Dir(t, tree)
		if got := strings.ReplaceAll(fmt.Sprint(choose(root)), root, ""); got != want {
			t.Errorf("%s: got %s, want %s", files, got, want)
		}
	}
}
