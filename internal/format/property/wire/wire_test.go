package wire

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"
)

func TestBytesAreBionics(t *testing.T) {
	want := "\x01\x00\x02\x00" + "\x03\x00\x00\x00a.b" + "\x01\x00\x00\x00v"
	if got := AppendRequest(nil, "a.b", "v"); string(got) != want {
		t.Errorf("request is %q, want %q", got, want)
	}
	// Unterminated fields lose their last byte.
	legacy := append([]byte{1, 0, 0, 0}, append(bytes.Repeat([]byte("n"), 32), bytes.Repeat([]byte("v"), 92)...)...)
	if r, done, _ := Parse(legacy); !done || !r.Legacy || len(r.Name) != 31 || len(r.Value) != 91 {
		t.Errorf("legacy request is %+v, done %v", r, done)
	}
}

func TestOnlyAWholeRequestIsDone(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := Request{Name: rapid.String().Draw(t, "name"), Value: rapid.String().Draw(t, "value")}
		b := AppendRequest(nil, want.Name, want.Value)
		for n := range len(b) {
			if _, done, refusal := Parse(b[:n]); done || refusal != nil {
				t.Fatalf("after %d of %d bytes: done %v, %v", n, len(b), done, refusal)
			}
		}
		if got, done, _ := Parse(b); !done || got != want {
			t.Fatalf("got %+v, done %v", got, done)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(AppendRequest(nil, "debug.x", "1"))
	f.Add(append([]byte{1, 0, 0, 0, 'a'}, make([]byte, 123)...))
	f.Add([]byte("\x01\x00\x02\x00\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, b []byte) {
		r, done, refusal := Parse(b)
		if done && !r.Legacy && !bytes.HasPrefix(b, AppendRequest(nil, r.Name, r.Value)) {
			t.Fatalf("%q parsed as %+v", b, r)
		}
		if refusal != nil && (done || *ParseReply(AppendReply(nil, refusal)) != *refusal) {
			t.Fatalf("refusal %v does not survive the reply; done %v", refusal, done)
		}
	})
}
