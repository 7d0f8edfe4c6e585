package spawn

import (
	"debug/elf"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestFailureNamesTheInterpreter(t *testing.T) {
	cases := map[string]string{
		"#!/bin/sh\r\nexit\r\n": `its interpreter "/bin/sh" has a CR`,
		"#! /no/python -u\n":    `its interpreter "/no/python": no such file`,
	}
	// The host's shell, with the name of its loader spoilt.
	shell, err := os.ReadFile("/bin/sh")
	if err != nil {
		t.Fatal(err)
	}
	if f, err := elf.NewFile(strings.NewReader(string(shell))); err == nil && f.Section(".interp") != nil {
		name, _ := io.ReadAll(f.Section(".interp").Open())
		absent := "/no" + string(name[3:len(name)-1])
		cases[strings.Replace(string(shell), string(name), absent+"\x00", 1)] = `its loader "` + absent + `"`
	}
	for content, want := range cases {
		program := filepath.Join(t.TempDir(), "program")
		if err := os.WriteFile(program, []byte(content), 0o755); err != nil {
			t.Fatal(err)
		}
		p := &Process{steps: []string{"exec " + program}, result: &result{errno: unix.ENOENT}}
		if err := p.Failure(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
