package testagent

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/instrument/channel"
)

// connect starts an agent that runs commands on this machine.
func connect(t *testing.T) *channel.Client {
	var ends [4]*os.File
	for i := 0; i < len(ends); i += 2 {
		var err error
		if ends[i], ends[i+1], err = os.Pipe(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { ends[i+1].Close() })
	}
	go Agent{Shell: "/bin/sh"}.Serve(ends[0], ends[3])
	accepted := make(chan *channel.Client)
	go func() {
		var splitter channel.Splitter
		var client *channel.Client
		for buf := make([]byte, 4096); ; {
			n, err := ends[2].Read(buf)
			if err != nil {
				return
			}
			_, frames := splitter.Split(buf[:n])
			for _, f := range frames {
				if client == nil {
					client = channel.Accept(f, ends[1])
					accepted <- client
				} else {
					client.Deliver(f)
				}
			}
		}
	}()
	return <-accepted
}

func TestStreamsAndStatus(t *testing.T) {
	data := make([]byte, 100_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	var stdout, stderr bytes.Buffer
	status, err := connect(t).Do(t.Context(), channel.Request{
		Kind: channel.Run, Text: "cat; echo oops >&2; exit 9 #" + strings.Repeat("x", 3*channel.MaxData),
		Stdin: bytes.NewReader(data), Stdout: &stdout, Stderr: &stderr,
	})
	if err != nil || status != 9 || !bytes.Equal(stdout.Bytes(), data) || stderr.String() != "oops\n" {
		t.Errorf("status %d, %v, %d bytes, %q", status, err, stdout.Len(), &stderr)
	}
}

func TestOnlyRunToEOFWaitsForTheBackground(t *testing.T) {
	client := connect(t)
	for kind, want := range map[channel.Kind]string{channel.Run: "a\n", channel.RunToEOF: "a\nb\n"} {
		// The background goes on once the input ends, which for Run is after the job.
		input, end := io.Pipe()
		if kind == channel.RunToEOF {
			end.Close()
		}
		var out bytes.Buffer
		_, err := client.Do(t.Context(), channel.Request{Kind: kind, Text: "exec 3<&0; echo a; (cat <&3; echo b) &", Stdin: input, Stdout: &out})
		end.Close()
		if err != nil || out.String() != want {
			t.Errorf("kind %d: %q, %v", kind, &out, err)
		}
	}
}

func TestCancelKillsTheJob(t *testing.T) {
	client, fifo := connect(t), t.TempDir()+"/fifo"
	run := func(ctx context.Context, text string) (int, error) {
		return client.Do(ctx, channel.Request{Kind: channel.Run, Text: strings.ReplaceAll(text, "FIFO", fifo)})
	}
	if status, err := run(t.Context(), "mkfifo FIFO"); status != 0 || err != nil {
		t.Fatal(status, err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { _, err := run(ctx, "sleep 1000 >FIFO; :"); ended <- err }()
	held, err := os.Open(fifo)
	if cancel(); err != nil {
		t.Fatal(err)
	}
	defer held.Close()
	if err := <-ended; !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
	if _, err := held.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Error(err)
	}
}
