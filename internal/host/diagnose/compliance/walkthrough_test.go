package compliance

import (
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/pagetest"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestWalkThrough(t *testing.T) {
	if out := pagetest.Run(t, "bring-up.md", texttest.Dir(t, nil)); !strings.Contains(string(out), "ok   no-denials") {
		t.Error("the walk-through does not end in a clean audit")
	}
}
