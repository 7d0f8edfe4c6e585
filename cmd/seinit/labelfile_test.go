package main

import (
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestLabelFile(t *testing.T) {
	root := texttest.Dir(t, map[string]string{
		"file_contexts": "/dev/null u:r:null\n/dev(/.*)? u:r:device\n/dev/n.* u:r:n\n/dev/null -d u:r:folder\n",
	})
	run := func(input string, args ...string) string {
		var out strings.Builder
		cmd := labelFileCommand()
		cmd.SetArgs(append([]string{"--root", root}, args...))
		cmd.SetIn(strings.NewReader(input))
		cmd.SetOut(&out)
		if err := cmd.Execute(); err != nil {
			t.Fatal(err)
		}
		return strings.ReplaceAll(out.String(), root, "")
	}
	if got := run("/dev/null\r\n/a b", "--type", "dir"); got != "/dev/null\tu:r:folder\n/a b\t<<none>>\n" {
		t.Errorf("got %q", got)
	}
	const want = "/dev/null\tu:r:null\n" +
		"  won   /file_contexts:1: /dev/null u:r:null\n" +
		"  over  /file_contexts:3: /dev/n.* u:r:n (a literal beats a pattern)\n" +
		"  over  /file_contexts:2: /dev(/.*)? u:r:device (a literal beats a pattern)\n" +
		"  not   /file_contexts:4: /dev/null -d u:r:folder (only for type dir)\n"
	if got := run("", "--type", "chr", "--explain", "/dev/null"); got != want {
		t.Errorf("got\n%s", got)
	}
}
