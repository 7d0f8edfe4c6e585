package source

import (
	"bytes"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// MaxSize is the size in bytes of the largest file that is read.
const MaxSize = 16 << 20

const bom = "\ufeff"

// ReadFile reads and decodes a text file. It refuses what is not a regular
// file, so that a FIFO or a device in a file's place cannot hang the reader.
func ReadFile(path string) (string, error) {
	data, err := readRegular(path)
	if err != nil {
		return "", err
	}
	return Decode(path, data)
}

// readRegular uses bare system calls, as os.Open would spend four more on
// offering each file to the poller.
func readRegular(path string) ([]byte, error) {
	fd, err := syscall.Open(path, syscall.O_RDONLY|syscall.O_CLOEXEC|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	defer func() { _ = syscall.Close(fd) }()
	var st syscall.Stat_t
	if err := syscall.Fstat(fd, &st); err != nil {
		return nil, &os.PathError{Op: "stat", Path: path, Err: err}
	}
	if st.Mode&syscall.S_IFMT != syscall.S_IFREG {
		return nil, Problem{Pos{File: path}, Error, "unreadable", "not a regular file"}
	}
	if st.Size > MaxSize {
		return nil, tooLarge(path)
	}
	data := make([]byte, 0, st.Size+1)
	for {
		n, err := syscall.Read(fd, data[len(data):cap(data)])
		if err == syscall.EINTR {
			continue
		}
		if err != nil {
			return nil, &os.PathError{Op: "read", Path: path, Err: err}
		}
		data = data[:len(data)+n]
		// Files in /proc report a size of 0, and end only at an empty read.
		if n == 0 || int64(len(data)) == st.Size || len(data) > MaxSize {
			return data, nil
		}
		if len(data) == cap(data) {
			data = append(data, make([]byte, 4096)...)[:len(data)]
		}
	}
}

// Read decodes all that r holds. Messages call it name.
func Read(name string, r io.Reader) (string, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if err != nil {
		return "", fmt.Errorf("read %s: %w", name, err)
	}
	return Decode(name, data)
}

func tooLarge(name string) Problem {
	return Problem{Pos{File: name}, Error, "syntax", fmt.Sprintf("larger than the limit of %d MiB", MaxSize>>20)}
}

// NewReader gives a stream in UTF-8, if a byte-order mark says that it is in UTF-16.
func NewReader(r io.Reader) io.Reader {
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop))
}

// Decode turns a file's bytes into text whose every line ends in "\n". It converts
// UTF-16 that has a byte-order mark, drops such marks, and takes CRLF and CR as line
// ends. Bytes that are not UTF-8, such as Latin-1 in a comment, pass unchanged.
// An error is a Problem.
func Decode(name string, data []byte) (string, error) {
	if len(data) > MaxSize {
		return "", tooLarge(name)
	}
	decoded, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), data) // what it cannot read becomes U+FFFD
	text := unsafe.String(unsafe.SliceData(decoded), len(decoded))             // nobody else has that copy
	if strings.HasSuffix(text, "\ufffd") && !bytes.HasSuffix(data, []byte("\ufffd")) {
		return "", Problem{Pos{File: name}, Error, "syntax", "UTF-16 text is cut short; save it as UTF-8"}
	}
	if strings.IndexByte(text, '\r') >= 0 {
		text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text)
	}
	// A mark at the start of a later line comes from joining files with cat.
	if strings.IndexByte(text, bom[0]) >= 0 {
		text = strings.ReplaceAll(strings.TrimLeft(text, bom), "\n"+bom, "\n")
	}
	text = strings.TrimSuffix(text, "\x1a") // the end-of-file mark of DOS
	if i := strings.IndexByte(text, 0); i >= 0 {
		pos := Pos{name, 1 + strings.Count(text[:i], "\n")}
		return "", Problem{pos, Error, "syntax", "NUL byte: the file is binary, UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8"}
	}
	if text != "" && text[len(text)-1] != '\n' {
		text += "\n"
	}
	return text, nil
}

// Lines yields each line of decoded text that is neither blank nor a "#"
// comment, without its leading and trailing ASCII white space.
func Lines(name, text string) iter.Seq2[Pos, string] {
	return func(yield func(Pos, string) bool) {
		n := 0
		for line := range strings.Lines(text) {
			n++
			for line != "" && isSpace(line[0]) {
				line = line[1:]
			}
			for line != "" && isSpace(line[len(line)-1]) {
				line = line[:len(line)-1]
			}
			if line != "" && line[0] != '#' && !yield(Pos{name, n}, line) {
				return
			}
		}
	}
}

// AppendFields splits line at ASCII white space and appends the words to dst.
// Unlike strings.Fields, and like Android, it leaves a no-break space in its word.
func AppendFields(dst []string, line string) []string {
	for i := 0; i < len(line); i++ {
		start := i
		for i < len(line) && !isSpace(line[i]) {
			i++
		}
		if i > start {
			dst = append(dst, line[start:i])
		}
	}
	return dst
}

func isSpace(c byte) bool { return c == ' ' || '\t' <= c && c <= '\r' }
