package main

import (
	"strings"
	"testing"
)

func TestReport(t *testing.T) {
	const events = `{"Action":"output","Package":"m/a","Test":"TestFine","Output":"    a_test.go:1: chatter\n"}
{"Action":"pass","Package":"m/a","Test":"TestFine"}
{"Action":"output","Package":"m/a","Test":"TestReal","Output":"=== RUN   TestReal\n"}
{"Action":"output","Package":"m/a","Test":"TestReal","Output":"    a_test.go:2: no corpus\n"}
{"Action":"skip","Package":"m/a","Test":"TestReal"}
{"Action":"output","Package":"m/a","Test":"TestBad","Output":"    a_test.go:3: got 1\n"}
{"Action":"fail","Package":"m/a","Test":"TestBad"}
{"Action":"output","Package":"m/a","Test":"TestHung","Output":"panic: test timed out\n"}
{"Action":"output","Package":"m/a","Output":"FAIL\tm/a\n"}
{"Action":"fail","Package":"m/a"}
{"Action":"build-output","ImportPath":"m/b","Output":"b.go:1: syntax error\n"}
`
	const want = `    a_test.go:3: got 1
FAIL	m/a
panic: test timed out
b.go:1: syntax error

Skipped: no corpus
    a.TestReal

1 tests passed, and 1 were skipped.
`
	var got strings.Builder
	if err := report(&got, strings.NewReader(events)); err != nil || got.String() != want {
		t.Errorf("%v\n%s", err, &got)
	}
}
