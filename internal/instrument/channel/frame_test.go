package channel

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestLogLinesInsideFramesAreTakenOut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data := rapid.SliceOfN(rapid.Byte(), 0, MaxData).Draw(t, "data")
		var stream, wantText []byte
		rest := Frame{7, 9, Message{Stdout, 3, data}}.encode()
		for _, line := range rapid.SliceOfN(rapid.StringMatching(`\[ +1\.5\] [^\n]*\r\n`), 0, 4).Draw(t, "lines") {
			n := rapid.IntRange(0, len(rest)).Draw(t, "at")
			stream, rest = append(append(stream, rest[:n]...), line...), rest[n:]
			wantText = append(wantText, line...)
		}
		var s Splitter
		var text []byte
		var frames []Frame
		for chunk := range slices.Chunk(append(stream, rest...), rapid.IntRange(1, 99).Draw(t, "chunk")) {
			x, f := s.Split(chunk)
			text, frames = append(text, x...), append(frames, f...)
		}
		if !bytes.Equal(text, wantText) || len(frames) != 1 || !bytes.Equal(frames[0].Data, data) {
			t.Fatalf("got text %q and frames %v", text, frames)
		}
	})
}

func FuzzSplitter(f *testing.F) {
	good := Frame{1, 2, Message{Stdout, 3, []byte("data")}}.encode()
	f.Add(good[:9])
	f.Add(append([]byte{frameStart}, bytes.Repeat([]byte{0x80}, 2*maxEncoded)...))
	f.Add(append([]byte("[ 1.0] é\n"), good...))
	f.Fuzz(func(t *testing.T, noise []byte) {
		var s Splitter
		s.Split(noise)
		if len(s.frame) > maxEncoded+1 {
			t.Fatalf("holding %d bytes", len(s.frame))
		}
		if text, frames := s.Split(good); len(text) != 0 || len(frames) != 1 || string(frames[0].Data) != "data" {
			t.Fatalf("after noise, a frame gave %q and %v", text, frames)
		}
	})
}

// A badLine damages a third of the frames on their way to a link.
type badLine struct {
	mu       sync.Mutex
	rand     *rand.Rand
	splitter Splitter
	frames   chan Frame
}

func (b *badLine) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	q := slices.Clone(p)
	switch at := b.rand.IntN(len(q)); b.rand.IntN(6) {
	case 0:
		q = slices.Delete(q, at, at+1)
	case 1:
		q[at] ^= 1 << b.rand.IntN(8)
	}
	_, frames := b.splitter.Split(q)
	for _, f := range frames {
		select {
		case b.frames <- f:
		default:
		}
	}
	return len(p), nil
}

func TestLinkSurvivesABadLine(t *testing.T) {
	var lines [2]*badLine
	var links [2]*Link
	for i := range links {
		lines[i] = &badLine{rand: rand.New(rand.NewPCG(1, uint64(i))), frames: make(chan Frame, 16)}
		links[i] = NewLink(5, lines[i])
		links[i].retry = time.Millisecond
		defer links[i].Close()
	}
	var wg sync.WaitGroup
	for i, l := range links {
		go func() {
			for {
				select {
				case f := <-lines[1-i].frames:
					l.Deliver(f)
				case <-l.closed:
					return
				}
			}
		}()
		wg.Go(func() {
			for n := range 200 {
				if err := l.Send(Message{Stdout, 1, []byte{byte(n)}}); err != nil {
					t.Error(err)
				}
			}
		})
		wg.Go(func() {
			for n := range 200 {
				if m, err := l.Receive(); err != nil || !bytes.Equal(m.Data, []byte{byte(n)}) {
					t.Errorf("message %d is %v, %v", n, m, err)
				}
			}
		})
	}
	wg.Wait()
}
