// Package logd sends a program's [log/slog] records to the system's log, where
// logcat shows them with their level and tag. It works under seinit and on
// Android, and needs no cgo.
package logd

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/linux/logclient"
)

// Options adjust a [Handler]. The zero value is usual.
type Options struct {
	// Tag names the program in the log. The default is the name of its file.
	Tag string
	// Level is the least that is logged. The default is [slog.LevelInfo].
	Level slog.Leveler
	// Fallback gets the records while there is no logd, as on a developer's own
	// computer. The default is standard error.
	Fallback io.Writer
	// Root is the folder that holds the system's dev folder. Empty means "/".
	Root string
}

// A Handler logs a record as its message, followed by its attributes in the form
// of [slog.TextHandler]. If logd stalls, one call waits a quarter of a second and
// later ones not at all. The log then says how many records were dropped.
type Handler struct {
	text slog.Handler // writes the attributes to out.text
	out  *output
}

// output is what a handler shares with those derived from it.
type output struct {
	tag      []byte
	fallback io.Writer
	writer   logclient.Writer

	mu   sync.Mutex
	text bytes.Buffer
}

// NewHandler returns a handler, which needs no closing. opts may be nil.
func NewHandler(opts *Options) *Handler {
	opts = cmp.Or(opts, &Options{})
	tag := cmp.Or(opts.Tag, filepath.Base(os.Args[0]))
	out := &output{tag: []byte(tag), fallback: cmp.Or[io.Writer](opts.Fallback, os.Stderr)}
	out.writer.Dir = filepath.Join(cmp.Or(opts.Root, "/"), "dev/socket")
	return &Handler{slog.NewTextHandler(&out.text, &slog.HandlerOptions{Level: opts.Level}), out}
}

// Enabled implements [slog.Handler].
func (h *Handler) Enabled(ctx context.Context, l slog.Level) bool { return h.text.Enabled(ctx, l) }

// WithAttrs implements [slog.Handler].
func (h *Handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &Handler{h.text.WithAttrs(attrs), h.out}
}

// WithGroup implements [slog.Handler].
func (h *Handler) WithGroup(name string) slog.Handler { return &Handler{h.text.WithGroup(name), h.out} }

// Handle implements [slog.Handler].
func (h *Handler) Handle(ctx context.Context, r slog.Record) error {
	e := logwire.Entry{Time: r.Time.UnixNano(), TID: uint32(syscall.Gettid()), Priority: priority(r.Level), Tag: h.out.tag, Message: []byte(r.Message)}
	if r.Time.IsZero() {
		e.Time = time.Now().UnixNano()
	}
	// A value may log as it is resolved, so that is done before the lock is taken.
	bare := slog.Record{}
	r.Attrs(func(a slog.Attr) bool {
		bare.AddAttrs(slog.Attr{Key: a.Key, Value: a.Value.Resolve()})
		return true
	})
	h.out.mu.Lock()
	defer h.out.mu.Unlock()
	h.out.text.Reset()
	if err := h.text.Handle(ctx, bare); err != nil {
		return err
	}
	e.Message = append(e.Message, bytes.TrimPrefix(bytes.TrimSuffix(h.out.text.Bytes(), []byte("\n")), []byte(`level=INFO msg=""`))...)
	if h.out.writer.Write(e) == nil {
		return nil
	}
	_, err := fmt.Fprintf(h.out.fallback, "%s %s\n", r.Level, e.Message)
	return err
}

func priority(l slog.Level) logwire.Priority {
	switch {
	case l < slog.LevelDebug:
		return logwire.Verbose
	case l < slog.LevelInfo:
		return logwire.Debug
	case l < slog.LevelWarn:
		return logwire.Info
	case l < slog.LevelError:
		return logwire.Warn
	case l < slog.LevelError+4:
		return logwire.Error
	}
	return logwire.Fatal
}
