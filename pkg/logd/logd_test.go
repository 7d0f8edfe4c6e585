package logd_test

import (
	"log/slog"
	"net"
	"strings"
	"testing"
	"testing/slogtest"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/testkit/proptest"
	"github.com/seinit/seinit/pkg/logd"
)

func ExampleNewHandler() {
	slog.SetDefault(slog.New(logd.NewHandler(&logd.Options{Tag: "fand"})))
	slog.Warn("too hot", "celsius", 81) // logcat shows: W fand    : too hot celsius=81
}

// listen stands in for logd, and returns what reads its next entry.
func listen(t *testing.T) (root string, next func() logwire.Entry) {
	tree := proptest.Tree(t, map[string]string{"/dev/socket/other": ""})
	conn, err := net.ListenPacket("unixgram", tree.Path("/dev/socket/logdw"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return tree.Path("/"), func() logwire.Entry {
		buf := make([]byte, logwire.MaxPacket)
		n, _, err := conn.ReadFrom(buf)
		e, ok := logwire.ParseWrite(buf[:n])
		if !ok {
			t.Fatalf("%q, %v", buf[:n], err)
		}
		return e
	}
}

func TestItIsAHandlerByTheStandardLibrarysRules(t *testing.T) {
	root, next := listen(t)
	slogtest.Run(t, func(t *testing.T) slog.Handler {
		if strings.HasSuffix(t.Name(), "/zero-time") {
			t.Skip("every entry of the log has a time")
		}
		return logd.NewHandler(&logd.Options{Root: root})
	}, func(*testing.T) map[string]any {
		e := next()
		words := strings.Fields(string(e.Message))
		all := map[string]any{slog.TimeKey: e.Time, slog.LevelKey: e.Priority, slog.MessageKey: words[0]}
		for _, word := range words[1:] {
			key, value, _ := strings.Cut(word, "=")
			group, names := all, strings.Split(key, ".")
			for _, name := range names[:len(names)-1] {
				if group[name] == nil {
					group[name] = map[string]any{}
				}
				group = group[name].(map[string]any)
			}
			group[names[len(names)-1]] = value
		}
		return all
	})
}

func TestLevelsAndLongMessages(t *testing.T) {
	root, next := listen(t)
	log := slog.New(logd.NewHandler(&logd.Options{Root: root, Tag: "fand"}))
	log.Debug("not by default")
	log.Error("stuck", "level", "a b")
	if e := next(); e.Priority != logwire.Error || string(e.Tag) != "fand" || string(e.Message) != `stuck level="a b"` {
		t.Errorf("got %d %s %s", e.Priority, e.Tag, e.Message)
	}
	long := strings.Repeat("a line\n", 1000)
	log.Info(long)
	if first := string(next().Message); !strings.HasSuffix(first, "\n") || first+string(next().Message) != long {
		t.Error("a long message is not split at a line's end")
	}
}

func TestAStalledLogdIsToldWhatItMissed(t *testing.T) {
	root, next := listen(t)
	log := slog.New(logd.NewHandler(&logd.Options{Root: root}))
	const sent = 3000
	for range sent {
		log.Info("line")
	}
	kept, e := 0, next()
	for ; e.Dropped() == 0; e = next() {
		if kept++; kept == 2 {
			log.Info("after")
		}
	}
	if after := next(); string(after.Message) != "after" || kept+int(e.Dropped()) != sent {
		t.Errorf("%d lines, a report of %d, then %q", kept, e.Dropped(), after.Message)
	}
}

func TestWithoutLogd(t *testing.T) {
	var out strings.Builder
	slog.New(logd.NewHandler(&logd.Options{Root: t.TempDir(), Fallback: &out})).Warn("hot", "c", 81)
	if out.String() != "WARN hot c=81\n" {
		t.Errorf("got %q", out.String())
	}
}
