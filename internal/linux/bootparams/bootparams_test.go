package bootparams

import (
	"slices"
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestSourcesAndTheirPrecedence(t *testing.T) {
	p := Params{
		Cmdline:    ParseCmdline(`quiet androidboot.a=line androidboot.b="two words=x"  androidboot.b=later` + "\n"),
		Bootconfig: ParseBootconfig("# note\nandroidboot.b = \"config\"\nandroidboot.c = \"x,1\", 'y\"'\nandroidboot.d = \"\"\n"),
	}
	p.DeviceTree, _ = ReadDeviceTree(texttest.Dir(t, map[string]string{"compatible": "android,firmware\x00", "a": "tree\x00", "name": "android\x00"}))
	var got []string
	for _, name := range []string{"a", "b", "c", "d", "name", "quiet"} {
		got = append(got, p.Get(name))
	}
	if want := []string{"tree", "two words=x", `x,1,y"`, "", "", ""}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if list, _ := ReadDeviceTree(texttest.Dir(t, map[string]string{"compatible": "other", "a": "x"})); list != nil {
		t.Errorf("a foreign node gives %v", list)
	}
}
