package main

import (
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

func outcome(cmd *cobra.Command, input string, args ...string) (stdout string, status exitStatus) {
	var out strings.Builder
	cmd.SilenceErrors, cmd.SilenceUsage = true, true
	cmd.SetArgs(append([]string{}, args...))
	cmd.SetIn(strings.NewReader(input))
	cmd.SetOut(&out)
	cmd.SetErr(io.Discard)
	err := cmd.Execute()
	if _, misuse := errors.AsType[usageError](err); misuse {
		status = 2
	} else if err != nil && !errors.As(err, &status) {
		status = -1
	}
	return out.String(), status
}

func TestCheckStatusAndJSON(t *testing.T) {
	dir := texttest.Dir(t, map[string]string{
		"clean.rc": "on boot\n    write /a b\n", "warned.rc": "on a=1\n    write /a b\n", "bad.rc": "on boot\n    <b>\n", "notes.txt": "",
	})
	for name, want := range map[string]exitStatus{"clean.rc": 0, "warned.rc": 0, "bad.rc": 1, ".": 1, "notes.txt": 2, "absent.rc": 2} {
		if out, got := outcome(newCheckCommand(), "", dir+"/"+name); got != want {
			t.Errorf("%s: status %d, want %d\n%s", name, got, want, out)
		}
	}
	if out, _ := outcome(newCheckCommand(), "", "--json", dir+"/clean.rc"); out != "[]\n" {
		t.Errorf("got %q", out)
	}
	out, _ := outcome(newCheckCommand(), "", "--json", dir+"/bad.rc")
	want := `[ { "file": "/bad.rc", "line": 2, "severity": "error", "rule": "syntax", "message": "unknown command \"<b>\"" } ]`
	if got := strings.Join(strings.Fields(strings.ReplaceAll(out, dir, "")), " "); got != want {
		t.Errorf("got %s", got)
	}
}

func TestDenialsJSON(t *testing.T) {
	const record = `avc: denied { read } for path="/dev/x" scontext=u:r:a:s0 tcontext=u:object_r:device:s0 tclass=chr_file` + "\n"
	out, status := outcome(newDenialsCommand(), record+record, "--json")
	var got []struct {
		Kind    string
		Fixes   []struct{ File string }
		Denials []struct{ Count int }
	}
	if err := json.Unmarshal([]byte(out), &got); err != nil || status != 0 || len(got) != 1 ||
		got[0].Kind != "needs-label" || got[0].Fixes[0].File != "sepolicy/device.te" || got[0].Denials[0].Count != 2 {
		t.Errorf("status %d, %v:\n%s", status, err, out)
	}
	if _, status := outcome(newDenialsCommand(), "", t.TempDir()+"/absent.log"); status != 2 {
		t.Errorf("status %d for an absent log", status)
	}
}
