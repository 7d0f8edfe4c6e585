package logd

import (
	"bufio"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/logwire"
)

// serveControl answers one command of Android's logcat, in the words of its logd.
func (d *daemon) serveControl(conn *os.File, _ uint32) error {
	text, err := bufio.NewReaderSize(io.LimitReader(conn, 256), 256).ReadString(0)
	if err != nil {
		return err
	}
	command, argument, _ := strings.Cut(strings.TrimSuffix(text, "\x00"), " ")
	n, err := strconv.ParseUint(argument, 10, 3)
	answer, buffer := "Invalid", logwire.Buffer(n)
	switch {
	case err != nil:
	case command == "clear":
		d.catchUp()
		d.store.clear(buffer)
		answer = "success"
	case command == "getLogSize":
		answer = strconv.Itoa(d.store.size)
	case command == "getLogSizeUsed", command == "getLogSizeReadable":
		answer = strconv.Itoa(d.store.used(buffer))
	}
	_, err = conn.WriteString(answer + "\x00")
	return err
}
