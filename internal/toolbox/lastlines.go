package toolbox

import (
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/linux/logclient"
)

// writeLastLines shows what the services in names, or else all in list, last wrote.
func writeLastLines(w io.Writer, list []servicelist.Service, names []string) error {
	const timeout = 5 * time.Second
	request := logwire.Request{Buffers: logwire.AllBuffers, Output: true, Tail: 3}
	if len(names) > 0 {
		request.Tail = 20
	}
	lines := map[string][]byte{}
	err := logclient.Read("", request, timeout, func(e *logwire.Entry) bool {
		lines[string(e.Tag)] = append(logwire.AppendEscaped(append(lines[string(e.Tag)], "    "...), e.Message), '\n')
		return true
	})
	for _, s := range list {
		if text := lines[s.Name]; text != nil && (len(names) == 0 || slices.Contains(names, s.Name)) {
			fmt.Fprintf(w, "\nThe last lines of %s:\n%s", printable(s.Name), text)
		}
	}
	return err
}
