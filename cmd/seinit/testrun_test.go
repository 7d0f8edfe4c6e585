package main

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestRepeatingScriptsAndRerunningTheFailed(t *testing.T) {
	t.Setenv("SEINIT_CACHE", t.TempDir())
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{
		"good.txtar":  "exec true\n",
		"flaky.txtar": "exec sh -c 'echo >>$SCRIPTDIR/runs; [ $(wc -l <$SCRIPTDIR/runs) != 2 ]'\n",
	} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, step := range [][2]string{
		{"-j1 --count 3 --logs logs .", `(?s)^PASS  flaky.txtar \(\d+\.\ds\)  \[1/6\]\n.*\nFAIL  flaky.txtar \(.*\[3/6\].*\[6/6\]\nFailed: flaky.txtar \(1 of 3 runs\)\n.*5 passed, 1 failed`},
		{"--failed good.txtar", `^No script failed`},
		{"--failed", `^PASS  flaky.txtar .*\n1 passed, 0 failed`},
		{"--failed .", `^No script failed`},
	} {
		var out strings.Builder
		root := newRoot()
		root.SetOut(&out)
		root.SetArgs(strings.Fields("test " + step[0]))
		err := root.ExecuteContext(t.Context())
		if !regexp.MustCompile(step[1]).MatchString(out.String()) || (err != nil) != strings.Contains(step[1], "FAIL") {
			t.Fatalf("seinit test %s: %v\n%s", step[0], err, &out)
		}
	}
	if _, err := os.Stat("logs/3/flaky.log"); err != nil {
		t.Error(err)
	}
}
