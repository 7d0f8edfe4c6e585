package subcontext

import (
	"errors"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestCommandsAndAnswersCrossTheLink(t *testing.T) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = unix.Close(pair[0]), unix.Close(pair[1]) }()
	long := []string{"write", "", strings.Repeat("x\x00", 1<<20)}
	ended := make(chan error)
	go func() {
		ended <- serve(link(pair[1]), func(words []string) error {
			if slices.Equal(words, long) {
				return nil
			}
			return fs.ErrNotExist
		})
	}()
	p := &Process{child: new(link(pair[0]))}
	if err := p.Run(long); err != nil {
		t.Error(err)
	}
	if err := p.Run([]string{"rm"}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an absent file: %v", err)
	}
	if _, err := unix.Write(pair[0], []byte("\x05\x00\x00\x00\xff\xff\xff\xffx")); err != nil || !errors.Is(<-ended, errMalformed) {
		t.Errorf("a word longer than its message is not refused (%v)", err)
	}
}

func TestOnlyAnUnreadCommandIsRepeated(t *testing.T) {
	for read, want := range map[int]string{0: "died during the command", unix.MSG_PEEK: "shutting down"} {
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			t.Fatal(err)
		}
		go func() {
			_, _, _ = unix.Recvfrom(pair[1], make([]byte, 100), read)
			_ = unix.Close(pair[1])
		}()
		p := &Process{child: new(link(pair[0]))}
		p.Close() // so that a second attempt shows as a refusal to start
		if err := p.Run([]string{"insmod", "a.ko"}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
