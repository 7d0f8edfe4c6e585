package klog

import (
	"strings"
	"testing"
)

func TestTextCannotForgeARecord(t *testing.T) {
	var out strings.Builder
	New("init", &out).Errorf("%s", "é\n<0>kernel: \x1b[2J\xff")
	if want := `<27>init: é\n<0>kernel: \x1b[2J\xff` + "\n"; out.String() != want {
		t.Errorf("logged %q, want %q", out.String(), want)
	}
}

func TestALongMessageIsContinued(t *testing.T) {
	var out strings.Builder
	New("init", &out).Infof("%s", strings.Repeat("x", 3000))
	if got := out.String(); strings.Count(got, "x") != 3000 || strings.Count(got, "\n<30>init: ... ") != 3 {
		t.Errorf("logged %q", got)
	}
}

func TestAPanicIsLoggedAtAnyLevel(t *testing.T) {
	var out strings.Builder
	log := New("init", &out)
	log.SetLevel(0)
	log.Warnf("dropped")
	err := log.Guard("a command", func() error { panic("boom") })
	if err == nil || !strings.HasPrefix(out.String(), "<27>init: contained a panic in a command: boom\n") {
		t.Errorf("%v, logged %q", err, out.String())
	}
}
