package main

import (
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/policytest"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestLabelFileInProcAndSys(t *testing.T) {
	dir := texttest.Dir(t, map[string]string{
		"sepolicy":      string(policytest.Compile(t, 30, policytest.Platform)),
		"file_contexts": "/sys/power(/.*)? u:object_r:device:s0\n/proc/version u:object_r:device:s0\n",
	})
	for path, want := range map[string]string{
		"/sys/kernel": "sysfs", "/sys/power/state": "device", "/proc/version": "proc", "/proc/net/tcp": "proc_net",
		"/proc/12/net/tcp": "proc_net", "/proc/12/status": "<<none>>", "/system": "<<none>>",
	} {
		out, status := outcome(labelFileCommand(), "", "--root", dir, path)
		if status != 0 || !strings.Contains(out, ":"+want+":") && out != path+"\t"+want+"\n" {
			t.Errorf("status %d, want %s, got %s", status, want, out)
		}
	}
}
