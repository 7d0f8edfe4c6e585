// Package testagent is the guest's end of the command channel. It is started from
// the console's shell and has that shell's rights, no more.
package testagent

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/seinit/seinit/internal/instrument/channel"
)

// quit is Ctrl-C, so that a person can take the console back.
const quit = 0x03

// An Agent runs a host's requests.
type Agent struct {
	// Shell is the program that is given -c and the text of a command.
	Shell string
	// Builtins are the requests that start no program, by their kind.
	Builtins map[channel.Kind]func(ctx context.Context, text string, stdout io.Writer) error
}

type session struct {
	Agent
	link *channel.Link

	mu   sync.Mutex
	jobs map[uint32]*job
}

type job struct {
	id   uint32
	kill context.CancelFunc
	// stdin is nil if the job has no input.
	stdin chan []byte
}

// Serve opens a session and serves it until Ctrl-C or the end of the input.
func (a Agent) Serve(in io.Reader, out io.Writer) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	s := &session{Agent: a, link: channel.NewLink(rand.Uint32(), out), jobs: map[uint32]*job{}}
	go s.read(in)
	if s.link.Send(channel.Message{Kind: channel.Hello, Data: []byte(channel.Version)}) != nil {
		return
	}
	texts := map[uint32][]byte{}
	for {
		m, err := s.link.Receive()
		if err != nil {
			return
		}
		switch m.Kind {
		case channel.Text:
			texts[m.Job] = append(texts[m.Job], m.Data...)
		case channel.Stdin, channel.Kill:
			s.forward(m)
		default:
			m.Data = append(texts[m.Job], m.Data...)
			delete(texts, m.Job)
			s.start(ctx, m)
		}
	}
}

func (s *session) read(in io.Reader) {
	defer s.link.Close()
	var splitter channel.Splitter
	buf := make([]byte, 4096)
	for {
		n, err := in.Read(buf)
		text, frames := splitter.Split(buf[:n])
		for _, f := range frames {
			s.link.Deliver(f)
		}
		if err != nil || bytes.IndexByte(text, quit) >= 0 {
			return
		}
	}
}

func (s *session) forward(m channel.Message) {
	s.mu.Lock()
	j := s.jobs[m.Job]
	s.mu.Unlock()
	switch {
	case j == nil:
	case m.Kind == channel.Kill:
		j.kill()
	case m.Kind == channel.Stdin:
		select {
		case j.stdin <- m.Data:
		default: // the host sends nothing before the last input is taken
		}
	}
}

func (s *session) start(ctx context.Context, m channel.Message) {
	if len(m.Data) == 0 {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	j := &job{id: m.Job, kill: cancel}
	if m.Data[0] != 0 {
		j.stdin = make(chan []byte, 1)
	}
	s.mu.Lock()
	s.jobs[j.id] = j
	s.mu.Unlock()
	go func() {
		defer cancel()
		status, err := s.do(ctx, j, m.Kind, string(m.Data[1:]))
		if err != nil {
			status = 255
			fmt.Fprintf(stream{s.link, channel.Stderr, j.id}, "%v\n", err)
		}
		s.mu.Lock()
		delete(s.jobs, j.id)
		s.mu.Unlock()
		// If this fails the session is over, and Serve returns.
		_ = s.link.Send(channel.Message{Kind: channel.Exit, Job: j.id, Data: []byte{status}})
	}()
}

func (s *session) do(ctx context.Context, j *job, kind channel.Kind, text string) (byte, error) {
	if kind == channel.Run || kind == channel.RunToEOF {
		return s.run(ctx, j, text, kind == channel.RunToEOF)
	} else if builtin := s.Builtins[kind]; builtin != nil {
		return 0, builtin(ctx, text, stream{s.link, channel.Stdout, j.id})
	}
	return 0, fmt.Errorf("this testagent knows no request of the kind %d", kind)
}

// A stream is one output of a job.
type stream struct {
	link *channel.Link
	kind channel.Kind
	job  uint32
}

func (s stream) Write(p []byte) (sent int, err error) {
	for part := range slices.Chunk(p, channel.MaxData) {
		if err := s.link.Send(channel.Message{Kind: s.kind, Job: s.job, Data: part}); err != nil {
			return sent, err
		}
		sent += len(part)
	}
	return sent, nil
}
