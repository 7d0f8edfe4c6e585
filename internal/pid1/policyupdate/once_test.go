package policyupdate

import (
	"bytes"
	"testing"

	"github.com/seinit/seinit/internal/format/bundle"
)

func TestOnceIsForDebugImagesAndKeepsNothing(t *testing.T) {
	for debuggable, want := range []string{"refused", "loaded"} {
		d := newDevice(t, debuggable)
		b, err := bundle.New(5, edition(t, 1))
		must(t, err)
		b.Sign(testKey)
		for name, data := range b.Contents() {
			d.write(onceDir+"/"+name, data)
		}
		_ = d.Request(ReloadProperty, once)
		if d.props["result"] != want || d.props["state"] != "image" || d.trial != nil || !bytes.Equal(d.policy, edition(t, debuggable)[bundle.Policy]) {
			t.Errorf("debuggable=%d: %v", debuggable, d.props)
		}
		if d.boot(); !bytes.Equal(d.policy, edition(t, 0)[bundle.Policy]) {
			t.Errorf("debuggable=%d: it came back after a boot", debuggable)
		}
	}
}
