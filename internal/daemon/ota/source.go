package ota

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/format/update"
)

// A source is an update's file, read once from start to end.
type source interface {
	io.ReadCloser
	Skip(bytes int64) error
	// Inspect says if the rest is not the manifest's chunks, as far as that can be told without using it up.
	Inspect(*update.Manifest) error
}

func open(name string, log io.Writer) (source, error) {
	switch {
	case name == "-":
		return stream{os.Stdin}, nil
	case strings.HasPrefix(name, "http://"), strings.HasPrefix(name, "https://"):
		return &download{url: name, log: log, pause: firstPause, size: -1, hangUp: func() {}}, nil
	}
	file, err := os.Open(name)
	return stream{file}, err
}

type stream struct{ *os.File }

func (s stream) Inspect(m *update.Manifest) error {
	at, err := s.Seek(0, io.SeekCurrent)
	if err != nil {
		return nil //nolint:nilerr // a pipe can be read only once
	}
	return m.CheckChunks(io.NewSectionReader(s.File, at, update.PackedSize(m.Chunks)))
}

func (s stream) Skip(bytes int64) error {
	if _, err := s.Seek(bytes, io.SeekCurrent); err == nil {
		return nil
	}
	if _, err := io.CopyN(io.Discard, s.File, bytes); !errors.Is(err, io.EOF) {
		return err
	}
	return update.ErrCutShort
}

const (
	// silence is how long a server may say nothing before it is asked again.
	silence = 30 * time.Second
	// A broken download is taken up after firstPause. The pause doubles while nothing arrives, up to lastPause.
	firstPause, lastPause = 250 * time.Millisecond, 64 * time.Second
)

// A download asks for the rest of a file whenever its connection breaks. The
// manifest's hashes would show a file that has changed meanwhile.
type download struct {
	url    string
	log    io.Writer
	at     int64
	size   int64 // of the file; -1 unless the server has said
	pause  time.Duration
	body   io.Reader // nil while there is no connection
	hangUp context.CancelFunc
	watch  *time.Timer
}

// client gives each request a connection of its own. With HTTP/2 a shared one that has died would be tried again and again.
var client = &http.Client{Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, DisableKeepAlives: true}}

// A refusal is an answer that asking again would not change.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

// A serverRefusal is an HTTP status.
type serverRefusal string

func (s serverRefusal) Error() string { return fmt.Sprintf("the server answers %.60q", string(s)) }

// A brokenDownload has been given up for now.
type brokenDownload struct{ error }

func explain(err error) error {
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return refusal{fmt.Errorf("%w (does the board have the extra ca-certificates, and the right time?)", err)}
	}
	return err
}

func (d *download) connect() error {
	ctx, hangUp := context.WithCancel(context.Background())
	d.hangUp, d.watch = hangUp, time.AfterFunc(silence, hangUp)
	defer d.watch.Stop()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, d.url, nil)
	if err != nil {
		return refusal{err}
	}
	request.Header.Set("Accept-Encoding", "identity")
	if d.at > 0 {
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-", d.at))
	}
	response, err := client.Do(request) //nolint:bodyclose // hangUp does
	if err != nil {
		return explain(err)
	}
	switch status := response.StatusCode; {
	case status == http.StatusPartialContent && strings.HasPrefix(response.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", d.at)):
		d.body = response.Body
		return nil
	case status == http.StatusOK: // the server knows no ranges
		d.body, d.size = response.Body, response.ContentLength
		for left := d.at; left > 0 && err == nil; left -= update.ChunkSize {
			d.watch.Reset(silence)
			_, err = io.CopyN(io.Discard, d.body, min(left, update.ChunkSize))
		}
		return err
	case status == http.StatusRequestedRangeNotSatisfiable:
		return refusal{update.ErrCutShort}
	case status >= http.StatusInternalServerError, status == http.StatusTooManyRequests:
		return serverRefusal(response.Status)
	}
	return refusal{serverRefusal(response.Status)}
}

func (d *download) Read(p []byte) (n int, err error) {
	for {
		if err = nil; d.body == nil {
			err = d.connect()
		}
		if err == nil {
			d.watch.Reset(silence)
			n, err = d.body.Read(p)
			d.watch.Stop()
		}
		if n > 0 || err == nil {
			d.at, d.pause = d.at+int64(n), firstPause
			return n, nil
		}
		_ = d.Close()
		if errors.Is(err, io.EOF) && d.at == d.size {
			return 0, io.EOF
		}
		if _, final := errors.AsType[refusal](err); final {
			return 0, err
		} else if d.pause > lastPause {
			return 0, brokenDownload{fmt.Errorf("the download has failed at byte %d: %w", d.at, err)}
		}
		// The reader knows the file's length, so a clean end short of that is a break too.
		fmt.Fprintf(d.log, "the download broke at byte %d (%v); going on in %v\n", d.at, err, d.pause)
		time.Sleep(d.pause)
		d.pause *= 2
	}
}

func (d *download) Inspect(m *update.Manifest) error {
	if d.size >= 0 && d.size < d.at+update.PackedSize(m.Chunks) {
		return update.ErrCutShort
	}
	return nil
}

func (d *download) Skip(bytes int64) error {
	if d.at += bytes; bytes > 0 {
		return d.Close()
	}
	return nil
}

func (d *download) Close() error {
	d.hangUp()
	d.body = nil
	return nil
}
