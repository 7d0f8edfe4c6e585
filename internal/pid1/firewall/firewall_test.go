package firewall

import (
	"io"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/selinux/label"
)

func TestTheNetworkIsDownWhileAnyScriptHasFailed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		labels, _ := label.Parse(label.Source{Text: "/system/bin/rules.* u:object_r:iptables_exec:s0\n"})
		var state, table string
		f := Firewall{Config: Config{
			Log: klog.New("init", io.Discard), Own: true, Labels: func() *label.Contexts { return labels },
			Root:     texttest.Tree(t, map[string]string{"system/bin/rules": "#!/system/bin/sh\n", "system/bin/other": "#!/system/bin/sh\n"}),
			Property: func(string) string { return state }, SetProperty: func(_, value string) { state = value },
			RunTool: func(argv []string) (int, string, error) { table = argv[1]; return 0, "", nil },
		}}
		for _, step := range []struct {
			program      string
			ok           bool
			state, table string
		}{
			{"other", false, "", ""}, {"rules", true, "", ""}, {"rules", false, "failed", "block"}, {"iptables-restore", false, "failed", "block"},
			{"rules", true, "failed", "block"}, {"iptables-restore", true, "none", "load"},
		} {
			f.Ended(&rc.Service{Args: []string{"/system/bin/" + step.program}}, step.ok)
			if synctest.Wait(); f.Reload() != nil || state != step.state || table != step.table {
				t.Fatalf("after %+v: the state is %q, and secmark's last verb %q", step, state, table)
			}
		}
		for program, want := range map[string][]string{"rules": {"/system/bin/sh", "-e"}, "rules-binary": nil, "other": nil} {
			args := []string{"/system/bin/" + program, "a"}
			if got := f.Strict(&rc.Service{Args: args}).Args; !slices.Equal(got, append(want, args...)) {
				t.Errorf("%s runs as %q", program, got)
			}
		}
	})
}
