package propfile

import "testing"

func TestOptionalAssignment(t *testing.T) {
	lines, problems := Parse("f", "a=1\na?=2\nb ?= 3\nc?=4\nc=5\n")
	got := ""
	for _, l := range lines {
		got += l.Name + "=" + l.Value + " "
	}
	if got != "a=1 b=3 c=5 " || problems != nil {
		t.Errorf("got %q, %v", got, problems)
	}
}
