package adbd

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/format/adb"
)

// features tells the host which forms of the services it may use.
const features = "shell_v2,stat_v2,ls_v2,fixed_push_mkdir,fixed_push_symlink_timestamp,remount_shell," + adb.Feature

// bannerSafe takes the banner's separators out of a value.
var bannerSafe = strings.NewReplacer(":", "_", ";", "_", "=", "_")

// A request is what a host opens: NAME[,OPTION...][:ARGUMENT].
type request struct {
	name     string
	options  []string
	argument string
}

// A handler serves a stream, which is closed when it returns.
type handler func(*stream)

// A service refuses a request, or returns its handler. The host sees no reason
// for a refusal, so what a user should read is better written to the stream.
type service func(*session, request) (handler, error)

// services has all that a host can open. One that needs rights of its own should
// be a command, as remount is, so that adbd never holds them.
var services = map[string]service{
	"shell":           openShell,
	"exec":            command(""),
	"reboot":          command("exec reboot"),
	"remount":         command("exec remount"),
	"sync":            openFiles,
	"tcp":             openSocket,
	"local":           openSocket,
	"localabstract":   openSocket,
	"localfilesystem": openSocket,
	"localreserved":   openSocket,
	"reverse":         openReverse,
	"root":            openRoot,
	"unroot":          openRoot,
	"tcpip":           openPort,
	"usb":             openPort,
	"reconnect":       openReconnect,
}

func (s *session) findService(text string) (handler, error) {
	head, argument, _ := strings.Cut(text, ":")
	words := strings.Split(head, ",")
	open := s.services[words[0]]
	if open == nil {
		return nil, errors.New("there is no such service")
	}
	return open(s, request{words[0], words[1:], argument})
}

// say returns a handler that only writes a text.
func say(format string, args ...any) handler {
	return func(st *stream) { fmt.Fprintf(st, format, args...) }
}

// sayThen lets the host take the text before then cuts it off.
func sayThen(text string, then func()) handler {
	return func(st *stream) {
		_, _ = io.WriteString(st, text) // the change is made whether or not the host hears of it
		select {
		case <-st.turn:
		case <-st.ctx.Done():
		case <-time.After(time.Second):
		}
		_ = st.Close()
		then()
	}
}

// openRoot uses Android's words, since adb and users' scripts look for them.
func openRoot(s *session, r request) (handler, error) {
	want, value, text := false, "0", "restarting adbd as non root\n"
	if r.name == "root" {
		want, value, text = true, "1", "restarting adbd as root\n"
	}
	switch {
	case want && !s.debug:
		return say("adbd cannot run as root in production builds\n"), nil
	case want && s.root.Load():
		return say("adbd is already running as root\n"), nil
	case !want && !s.root.Load():
		return say("adbd not running as root\n"), nil
	}
	if err := s.props.Set(rootProperty, value); err != nil {
		return say("adbd: %v\n", err), nil
	}
	s.root.Store(want)
	// The host waits for the device to go and come back. That also ends the shells of the old user.
	return sayThen(text, s.dropAll), nil
}

func openPort(s *session, r request) (handler, error) {
	port, text := uint64(0), "restarting in USB mode\n"
	if r.name == "tcpip" {
		var err error
		if port, err = strconv.ParseUint(r.argument, 10, 16); err != nil || port == 0 {
			return say("invalid port %.20q\n", r.argument), nil
		}
		text = fmt.Sprintf("restarting in TCP mode port: %d\n", port)
	}
	if err := s.props.Set(adb.PortProperty, strconv.FormatUint(port, 10)); err != nil {
		return say("adbd: %v\n", err), nil
	}
	return sayThen(text, s.exit), nil
}

func openReconnect(s *session, _ request) (handler, error) {
	return sayThen("done", func() { s.conn.drop(io.EOF) }), nil
}
