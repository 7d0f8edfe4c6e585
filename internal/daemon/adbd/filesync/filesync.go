// Package filesync is the device's end of `adb push`, `adb pull` and `adb ls`.
//
// Every message starts with four letters and a 32-bit number, which is mostly the
// length of what follows. Numbers are little-endian.
package filesync

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	maxPath = 1024
	maxData = 64 << 10
	// batch is how many full messages of data go into one system call.
	batch      = 8
	headerSize = 8
)

type transfer struct {
	in     *bufio.Reader
	out    *bufio.Writer
	buffer []byte
	labels labeller
}

// Fresh buffers would take longer than a small file does.
var transfers = sync.Pool{New: func() any {
	// Each packet costs a round trip, so a small file and its DONE go out together.
	return &transfer{in: bufio.NewReader(nil), out: bufio.NewWriterSize(nil, maxData)}
}}

// Serve answers requests until the host quits or one fails. The host is told why.
func Serve(in io.Reader, out io.Writer) error {
	t := transfers.Get().(*transfer)
	defer transfers.Put(t)
	t.in.Reset(in)
	t.out.Reset(out)
	t.labels = labeller{}
	for {
		id, size, err := t.next()
		if errors.Is(err, io.EOF) || err == nil && id == "QUIT" {
			return nil
		}
		if err == nil {
			err = t.answer(id, size)
		}
		if err != nil {
			t.put("FAIL", uint32(len(explain(err))))
			_, _ = t.out.WriteString(explain(err)) // Flush reports it
		}
		if err := errors.Join(err, t.out.Flush()); err != nil {
			if _, sending := errors.AsType[unfinished](err); sending {
				t.skipFile()
			}
			return err
		}
	}
}

// explain spells a cause as the C library does, since scripts look for it.
func explain(err error) string {
	text := err.Error()
	errno, ok := errors.AsType[syscall.Errno](err)
	if cause := errno.Error(); ok && strings.HasSuffix(text, cause) {
		text = strings.TrimSuffix(text, cause) + strings.ToUpper(cause[:1]) + cause[1:]
	}
	if errno == unix.EROFS {
		text += "; on a debug image, run `adb root` and `adb remount`"
	}
	return text
}

func (t *transfer) next() (id string, number uint32, err error) {
	var b [headerSize]byte
	_, err = io.ReadFull(t.in, b[:])
	return string(b[:4]), binary.LittleEndian.Uint32(b[4:]), err
}

// put leaves an error to Flush.
func (t *transfer) put(id string, words ...uint32) {
	b := append(t.out.AvailableBuffer(), id...)
	for _, word := range words {
		b = binary.LittleEndian.AppendUint32(b, word)
	}
	_, _ = t.out.Write(b)
}

func (t *transfer) space() []byte {
	if t.buffer == nil {
		t.buffer = make([]byte, batch*(headerSize+maxData))
	}
	return t.buffer
}

func (t *transfer) answer(id string, size uint32) error {
	if size > maxPath {
		return fmt.Errorf("a path of %d bytes; the limit is %d", size, maxPath)
	}
	b := make([]byte, size)
	if _, err := io.ReadFull(t.in, b); err != nil {
		return err
	}
	var st unix.Stat_t
	switch name := string(b); id {
	case "STAT":
		_ = unix.Lstat(name, &st) // this form says so with zeros
		t.putShort(id, &st)
	case "LST2":
		t.putLong(id, &st, unix.Lstat(name, &st))
	case "STA2":
		t.putLong(id, &st, unix.Stat(name, &st))
	case "LIST", "LIS2":
		t.list(name, id == "LIS2")
	case "RECV":
		return t.pull(name)
	case "SEND":
		return t.push(name)
	default:
		return fmt.Errorf("unknown request %+q", id)
	}
	return nil
}

func (t *transfer) putShort(id string, st *unix.Stat_t) {
	t.put(id, st.Mode, uint32(st.Size), uint32(st.Mtim.Sec))
}

func (t *transfer) putLong(id string, st *unix.Stat_t, err error) {
	errno, _ := errors.AsType[syscall.Errno](err)
	wide := func(numbers ...uint64) {
		for _, n := range numbers {
			t.put("", uint32(n), uint32(n>>32))
		}
	}
	t.put(id, uint32(errno))
	wide(st.Dev, st.Ino)
	t.put("", st.Mode, uint32(st.Nlink), st.Uid, st.Gid)
	wide(uint64(st.Size), uint64(st.Atim.Sec), uint64(st.Mtim.Sec), uint64(st.Ctim.Sec))
}

// list has no way to say that a folder cannot be read: it comes out empty.
func (t *transfer) list(dir string, long bool) {
	entry := func(id, name string, st *unix.Stat_t, err error) {
		if long {
			t.putLong(id, st, err)
		} else {
			t.putShort(id, st)
		}
		t.put("", uint32(len(name)))
		_, _ = t.out.WriteString(name) // Flush reports it
	}
	if f, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0); err == nil {
		defer f.Close()
		names, _ := f.Readdirnames(-1)
		for _, name := range append([]string{".", ".."}, names...) {
			var st unix.Stat_t
			if err := unix.Fstatat(int(f.Fd()), name, &st, unix.AT_SYMLINK_NOFOLLOW); long {
				entry("DNT2", name, &st, err)
			} else if err == nil {
				entry("DENT", name, &st, nil)
			}
		}
	}
	entry("DONE", "", &unix.Stat_t{}, nil)
}

func (t *transfer) pull(name string) error {
	f, err := os.OpenFile(name, os.O_RDONLY|unix.O_NOCTTY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	// One read fills several messages, around their headers.
	buf, fd := t.space(), int(f.Fd())
	var places [][]byte
	for at := 0; at < len(buf); at += headerSize + maxData {
		places = append(places, buf[at+headerSize:][:maxData])
	}
	for {
		n, err := unix.Readv(fd, places)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return &os.PathError{Op: "read", Path: path.Clean(name), Err: err}
		case n == 0:
			t.put("DONE", 0)
			return nil
		}
		end := 0
		for ; n > 0; n -= min(n, maxData) {
			binary.LittleEndian.AppendUint32(append(buf[:end], "DATA"...), uint32(min(n, maxData)))
			end += headerSize + min(n, maxData)
		}
		if _, err := t.out.Write(buf[:end]); err != nil {
			return err
		}
	}
}
