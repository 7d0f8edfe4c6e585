package main

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// depguard sees only direct imports.
func TestTheHostLinksNoCodeOfTheGuest(t *testing.T) {
	linked, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	if err != nil || !strings.Contains(string(linked), "/internal/host/image\n") {
		t.Fatalf("go list: %v", err)
	}
	for _, name := range regexp.MustCompile(`seinit/internal/(pid1|toolbox|daemon|ueventd)\S*`).FindAll(linked, -1) {
		t.Errorf("seinit links %s; what both need belongs in internal/format", name)
	}
}
