package cgroup

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestProfiles(t *testing.T) {
	var log strings.Builder
	h := New(klog.New("init", &log), texttest.Tree(t, map[string]string{
		"system/etc/cgroups.json": "{\r\n“Cgroups”: []}",
		"system/etc/task_profiles.json": `{"Profiles": [
			{"Name": "Slack", "Actions": [{"Name": "SetTimerSlack", "Params": {"Slack": "1"}}]},
			{"Name": "Join", "Actions": [{"Name": "JoinCgroup", "Params": {"Controller": "cpu"}}]},
			{"Name": "Fast", "Actions": [{"Name": "SetSchedulerPolicy", "Params": {"Policy": "SCHED_RR", "Priority": "9"}}]}],
			"AggregateProfiles": [{"Name": "All", "Profiles": ["Join", "Slack", "Fast", "All"]}]}`,
		"vendor/etc/task_profiles.json": "\ufeff" + `{"Profiles": [{"Name": "Slack", "Actions": [{"Name": "SetTimerSlack", "Params": {"Slack": "2"}}]}]}`,
	}))
	h.Load("")
	if !strings.Contains(log.String(), "cgroups.json:2: curly quote") {
		t.Errorf("logged %q", log.String())
	}
	e, err := (&Group{h: h}).ApplyProfiles([]string{"None", "All"}, 0)
	if e.TimerSlack != 2 || e.Scheduler == nil || e.Scheduler.Policy != unix.SCHED_RR || e.Scheduler.Priority != 9 {
		t.Errorf("effects: %+v", e)
	}
	for _, want := range []string{`no profile "None"`, "cpu controller is not mounted", "All contains itself"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v lacks %q", err, want)
		}
	}
}
