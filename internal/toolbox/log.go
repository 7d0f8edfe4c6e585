package toolbox

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/linux/logclient"
)

func logMessage(args []string) error {
	// Options end where the message begins, which may hold any word.
	end := 0
	for end < len(args) && len(args[end]) > 1 && args[end][0] == '-' && args[end] != "--" {
		if end++; len(args[end-1]) == 2 && end < len(args) {
			end++
		}
	}
	opts, _, err := getopt(args[:end], "b:p:t:")
	if err != nil {
		return err
	}
	words := args[end:]
	if len(words) > 0 && words[0] == "--" {
		words = words[1:]
	}
	e := logwire.Entry{TID: uint32(os.Getpid()), Priority: logwire.Info, Tag: []byte("log")}
	for _, o := range opts {
		ok := true
		switch o.letter {
		case 't':
			e.Tag = []byte(o.value)
		case 'p':
			e.Priority, ok = logwire.ParsePriority(o.value)
		case 'b':
			e.Buffer, ok = logwire.ParseBuffer(o.value)
			ok = ok && !e.Buffer.Binary() && e.Buffer != logwire.Kernel
		}
		if !ok {
			return fmt.Errorf("%w: -%c cannot be %q", ErrUsage, o.letter, o.value)
		}
	}
	var w logclient.Writer
	write := func(text []byte) error {
		e.Time, e.Message = time.Now().UnixNano(), text
		return w.Write(e)
	}
	if len(words) > 0 {
		err = write([]byte(strings.Join(words, " ")))
	} else {
		err = logLines(os.Stdin, write)
	}
	if n := w.Dropped(); err == nil && n > 0 {
		fmt.Fprintf(os.Stderr, "log: logd is stalled; dropped %d lines\n", n)
	}
	return err
}

// logLines reads to the end even if logd is away, or whoever writes would get SIGPIPE.
func logLines(in io.Reader, write func([]byte) error) (failed error) {
	for lines := bufio.NewReaderSize(in, logwire.MaxMessage); ; {
		line, _, err := lines.ReadLine()
		if errors.Is(err, io.EOF) {
			return failed
		} else if err != nil {
			return err
		}
		if err := write(line); err != nil {
			failed = err
		}
	}
}
