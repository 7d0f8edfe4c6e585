// Package proptest helps the tests of the property packages: it gives them trees,
// a log, and what was observed under Android 11's own init.
package proptest

import (
	"compress/gzip"
	"io"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/texttest"
	"github.com/seinit/seinit/pkg/tree"
)

const observed = "observed-android-11"

// Raw returns a file of /dev/__properties__, with "_" for each ":" in its name.
func Raw(t testing.TB, name string) []byte {
	t.Helper()
	f, err := os.Open(corpus.Path(t, observed, name+".gz"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	r, err := gzip.NewReader(f)
	if err != nil {
		t.Fatal(err)
	}
	data, err := io.ReadAll(r)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// Getprop returns what getprop printed with an option, "-Z" or "-T", by name.
func Getprop(t testing.TB, option string) map[string]string {
	t.Helper()
	data, err := os.ReadFile(corpus.Path(t, observed, "getprop"+option+".txt"))
	if err != nil {
		t.Fatal(err)
	}
	answers := map[string]string{}
	for line := range strings.Lines(string(data)) {
		name, answer, _ := strings.Cut(strings.Trim(line, "[]\r\n"), "]: [")
		answers[name] = answer
	}
	if len(answers) < 100 {
		t.Fatalf("getprop %s has only %d lines", option, len(answers))
	}
	return answers
}

// Write puts files, by device path, into dir.
func Write(t testing.TB, dir string, files map[string]string) {
	t.Helper()
	texttest.Write(t, dir, 0o600, files)
}

// Tree returns a new tree of files. Its path is short enough to hold a socket.
func Tree(t testing.TB, files map[string]string) tree.Root {
	t.Helper()
	dir, err := os.MkdirTemp("", "é, p")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	Write(t, dir, files)
	root, err := tree.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	return root
}

// A Log collects what is logged. It is safe for concurrent use.
type Log struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Want fails the test unless text has been logged n times.
func (l *Log) Want(t testing.TB, n int, text string) {
	t.Helper()
	if got := strings.Count(l.String(), text); got != n {
		t.Errorf("%q was logged %d times, want %d:\n%s", text, got, n, l)
	}
}
