package qemu

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestRecordIsWholeOrSaysSo(t *testing.T) {
	records := func(serials ...int) (text string) {
		for _, n := range serials {
			text += fmt.Sprintf("[    1.000000] audit: type=1400 audit(1.000:%d): avc:  denied  { read }\n", n)
		}
		return text
	}
	const unasked = "unasked"
	for name, c := range map[string]struct {
		cmdline, console, guest string
		late, raised            bool
		denials                 int
		loss                    string
	}{
		"all shown":            {console: records(1, 2), guest: records(1, 2) + "whole\n", denials: 2},
		"hidden, and read":     {console: records(1), guest: records(1, 2, 3, 3) + "whole\n", raised: true, denials: 3},
		"hidden to the end":    {guest: records(1) + "whole\n", denials: 1, loss: "quiet when the machine stopped"},
		"overwritten":          {console: records(1), guest: records(4) + "whole\n", raised: true, denials: 2, loss: "2 of 4 records are missing"},
		"auditd lost some":     {guest: "type=DAEMON_ERR msg=audit(1.0:0): op=lost records=3\nwhole\n", loss: "op=lost"},
		"unreadable and quiet": {cmdline: "loglevel=7 quiet", guest: "\n", loss: "cannot be read"},
		"unreadable and loud":  {cmdline: "quiet loglevel=7", console: records(1), guest: "\n", denials: 1},
		"a board, read":        {late: true, guest: records(1, 2) + "whole\n", denials: 2},
		"a board, unreadable":  {late: true, guest: "\n", loss: "cannot be read"},
		"cut while quiet":      {cmdline: "loglevel=5", guest: unasked, loss: "quiet when the machine stopped"},
		"cut while mirrored":   {cmdline: "quiet", console: "[    1.000000] " + mirrorNote + "\n", guest: unasked},
	} {
		con := newConsole(nil)
		con.record = recordState{silenced: silences(c.cmdline), raised: c.raised}
		con.receive([]byte(c.console), nil)
		if c.guest != unasked {
			con.merge(c.guest, c.late)
		}
		con.finish(PoweredOff, "")
		m := &Machine{boots: []*console{con}}
		lost := m.LostDenials()
		if len(m.Denials()) != c.denials || (c.loss == "") != (len(lost) == 0) ||
			c.loss != "" && !slices.ContainsFunc(lost, func(line string) bool { return strings.Contains(line, c.loss) }) {
			t.Errorf("%s: the log is %q", name, m.FullLog())
		}
	}
}
