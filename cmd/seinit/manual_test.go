package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/corpus"
)

var (
	codeBlock = regexp.MustCompile("(?ms)^```.*?^```")
	link      = regexp.MustCompile(`\]\(([^)#\s]*)#?([^)\s]*)\)`)
	heading   = regexp.MustCompile(`(?m)^#+ (.*)`)
	notAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
)

func prose(t *testing.T, page string) string {
	t.Helper()
	text, err := os.ReadFile(page)
	if err != nil {
		t.Fatal(err)
	}
	return codeBlock.ReplaceAllString(string(text), "")
}

// checkLinks follows the links of the manual whose README is in dir.
func checkLinks(t *testing.T, dir string) {
	t.Helper()
	readme := filepath.Join(dir, "README.md")
	entries, err := os.ReadDir(filepath.Join(dir, "docs"))
	if err != nil {
		t.Fatal(err)
	}
	pages := []string{readme}
	for _, e := range entries {
		pages = append(pages, filepath.Join(dir, "docs", e.Name()))
		if !strings.Contains(prose(t, readme), "(docs/"+e.Name()+")") {
			t.Errorf("the README does not list %s", e.Name())
		}
	}
	for _, page := range pages {
		for _, m := range link.FindAllStringSubmatch(prose(t, page), -1) {
			target, anchor := filepath.Join(filepath.Dir(page), m[1]), m[2]
			if strings.HasPrefix(m[1], "https://") {
				continue
			} else if m[1] == "" {
				target = page
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if anchor != "" && !slices.Contains(anchors(prose(t, target)), anchor) {
				t.Errorf("%s: %s has no heading #%s", page, m[1], anchor)
			}
		}
	}
}

func anchors(text string) (list []string) {
	for _, m := range heading.FindAllStringSubmatch(text, -1) {
		list = append(list, strings.ReplaceAll(notAnchor.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-"))
	}
	return list
}

// TestTarball checks the installed copy.
func TestManualLinks(t *testing.T) { checkLinks(t, corpus.ModuleDir(t)) }
