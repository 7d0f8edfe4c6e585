package power

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestRequests(t *testing.T) {
	for command, want := range map[string][3]string{ // reason, target, message
		"reboot,":           {"reboot", "", ""},
		"reboot,bootloader": {"bootloader", "bootloader", "bootonce-bootloader"},
		"reboot,sideload":   {"reboot,sideload", "recovery", "boot-recovery"},
		"reboot,edl,now":    {"reboot,edl,now", "edl,now", ""},
		"shutdown,recovery": {"shutdown,recovery", "recovery", ""},
	} {
		r, err := Parse(command)
		message, _ := r.Message()
		if got := [3]string{r.Reason(), r.Target(), message}; got != want || err != nil {
			t.Errorf("%s: %q, %v", command, got, err)
		}
	}
	if _, err := Parse("rebooting"); err == nil {
		t.Error("an unknown verb is taken")
	}
}

func TestAPendingMessageIsKept(t *testing.T) {
	misc := filepath.Join(texttest.Dir(t, map[string]string{"misc": strings.Repeat("\x00", 2048) + "slots"}), "misc")
	for _, c := range []struct{ command, recovery, want string }{
		{"boot-recovery", "", "boot-recovery slots"},
		{"bootonce-bootloader", "", "boot-recovery slots"},
		{"boot-recovery", "--sideload", "boot-recovery --sideload slots"},
	} {
		err := WriteMessage(misc, c.command, c.recovery)
		data, _ := os.ReadFile(misc)
		if got := strings.Join(strings.FieldsFunc(string(data), func(r rune) bool { return r == 0 }), " "); got != c.want || err != nil {
			t.Errorf("after %s: %q, %v", c.command, got, err)
		}
	}
}
