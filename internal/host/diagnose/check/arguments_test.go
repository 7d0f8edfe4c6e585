package check

import (
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/rc"
)

func TestCheckFindsWhatWouldFail(t *testing.T) {
	table := new(ids.Table)
	for line, bad := range map[string]bool{
		"chmod 0644 /a": false, "chmod 0948 /a": true, "chmod ${mode} /a": false, "chown nosuchuser /a": true,
		"mkdir /a 0755 system system encryption=None": false, "mkdir /a 0755 system system shiny": true,
		"wait /a 1.5": false, "wait /a soon": true, "setprop ctl.stop ${a}": true, "loglevel 8": true, "powerctl dance": true, "write /a ${b": true,
	} {
		if problems := checkCommand(table, rc.Command{Args: strings.Fields(line)}); len(problems) > 0 != bad {
			t.Errorf("%s: got %v", line, problems)
		}
	}
}
