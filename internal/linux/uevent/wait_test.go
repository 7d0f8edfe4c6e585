package uevent

import (
	"os"
	"testing"
	"time"
)

func TestWaitPastItsDeadline(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	defer w.Close()
	s, done := &Socket{fd: int(r.Fd())}, make(chan struct{})
	go func() {
		s.Wait(-time.Second)
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(10 * time.Second):
		t.Error("it waits for an event that may never come")
	}
}
