package toolbox

import (
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/format/logwire"
)

func TestLogcatRequests(t *testing.T) {
	now := time.Date(1971, 6, 1, 0, 0, 0, 0, time.UTC)
	const year, usual = 365 * 24 * int64(time.Hour), logwire.DefaultBuffers
	adb := func(name string) string { return map[string]string{"ANDROID_LOG_TAGS": "''"}[name] }
	for args, want := range map[string]logwire.Request{
		"-s":                         {Follow: true, Buffers: usual},
		"-db|radio,events|--pid=7":   {Buffers: 1<<logwire.Radio | 1<<logwire.Events, PID: 7},
		"-t5|--buffer|all|init:W":    {Buffers: logwire.AllBuffers, Tail: 5},
		"-T|0":                       {Follow: true, Buffers: usual, Tail: 1},
		"-T|01-01 00:00:01.5":        {Follow: true, Buffers: usual, Since: year + 1.5e9},
		"-t|1970-01-01 00:00:02.000": {Buffers: usual, Since: 2e9},
		"-L|-T|3.25":                 {Buffers: usual, LastBoot: true, Since: 3.25e9},
	} {
		if v, _, err := parseLogcat(strings.Split(args, "|"), adb, now); err != nil || v.request != want {
			t.Errorf("%s: %+v, %v", args, v, err)
		}
	}
	for args, want := range map[string]string{
		"-b|nonesuch": "no buffer", "-m|0": "above 0", "-t|noon": "neither a count nor a time", "-t|1h.5": "neither", "--pid=x": "above 0",
		"-v|fancy": "no format", "-e|(": "regexp", "a:q": "a level is", "-f|file": "no option -f", "-L|-c": "excludes",
	} {
		if _, _, err := parseLogcat(strings.Split(args, "|"), adb, now); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", args, err, want)
		}
	}
}
