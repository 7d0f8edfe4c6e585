package script

import (
	"slices"
	"strings"
	"testing"
)

func TestAStopIsNoCrash(t *testing.T) {
	all := crashes{doomed: map[string]bool{}}
	for line := range strings.Lines(`[ 1.0] init: Service 'done' (pid 1) exited with status 0
[ 1.0] init: Service 'failed' (pid 2) exited with status 10
[ 1.0] init: Service 'stopped' (pid 3) received signal 9 (killed)
[ 1.0] init: Service 'faulted' (pid 4) received signal 11 (segmentation fault)
[ 1.0] Out of memory: Killed process 5 (leaky) total-vm:1kB
[ 1.0] init: Service 'leaky' (pid 5) received signal 9 (killed)
[ 1.0] init: Service 'slow' is killed: it has run for its timeout_period of 1s
[ 1.0] init: Service 'slow' (pid 6) received signal 9 (killed)
[ 1.0] init: shutting down (reboot,shell): sys.powerctl was set
[ 1.0] init: Service 'console' (pid 8) exited with status 129
[ 1.0] init: init second stage started!
[ 1.0] init: Service 'failed' (pid 7) exited with status 2
`) {
		all.note(strings.TrimSpace(line))
	}
	var got []string
	for _, c := range all.list {
		got = append(got, c.service+" "+c.how)
	}
	want := []string{"failed exited with status 2", "faulted received signal 11 (segmentation fault)", "leaky received signal 9 (killed)", "slow received signal 9 (killed)"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
