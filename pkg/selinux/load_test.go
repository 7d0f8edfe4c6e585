package selinux

import (
	"strings"
	"testing"
)

func TestLoadNamesWhatIsNoPolicy(t *testing.T) {
	for text, want := range map[string]string{"": "truncated to 0 bytes", "(type a) (type b) (type c)": "not a binary SELinux policy"} {
		if err := checkHeader([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
