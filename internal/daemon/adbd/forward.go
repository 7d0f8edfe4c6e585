package adbd

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// parseSocket reads one of adb's names for a socket, such as tcp:80.
func parseSocket(kind, name string) (network, address string, err error) {
	switch {
	case name == "":
	case kind == "tcp":
		// As on Android, adbd is no way into the device's network, nor from that to the host.
		host, port, err := net.SplitHostPort(name)
		if err != nil {
			host, port = "", name
		}
		if _, err := strconv.ParseUint(port, 10, 16); err != nil || !slices.Contains([]string{"", "localhost", "127.0.0.1"}, host) {
			return "", "", fmt.Errorf("%.100q is not a port of the device itself", name)
		}
		return "tcp", "127.0.0.1:" + port, nil
	case kind == "localabstract":
		return "unix", "@" + name, nil
	case kind == "local", kind == "localreserved":
		return "unix", "/dev/socket/" + name, nil
	case kind == "localfilesystem":
		return "unix", name, nil
	}
	return "", "", fmt.Errorf("unknown socket specification %.100q", kind+":"+name)
}

// openSocket is the device's end of `adb forward`.
func openSocket(s *session, r request) (handler, error) {
	network, address, err := parseSocket(r.name, r.argument)
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{Timeout: 30 * time.Second}
	socket, err := dialer.DialContext(s.ctx, network, address)
	if err != nil && network == "tcp" {
		if v6, v6Err := dialer.DialContext(s.ctx, network, strings.Replace(address, "127.0.0.1", "[::1]", 1)); v6Err == nil {
			socket, err = v6, nil
		}
	}
	if err != nil {
		return nil, err
	}
	return func(st *stream) { join(st, socket) }, nil
}

// join copies both ways until either side ends, as a stream cannot be closed by half.
func join(st *stream, socket net.Conn) {
	// What the host sent last must not wait for ever on a reader that has stopped.
	stop := context.AfterFunc(st.ctx, func() { _ = socket.SetWriteDeadline(time.Now().Add(st.session.stall)) })
	defer stop()
	var input sync.WaitGroup
	input.Go(func() {
		if _, err := st.WriteTo(socket); err == nil {
			_ = socket.Close()
		}
	})
	st.pour(socket, nil)
	_ = st.Close()
	input.Wait()
	_ = socket.Close()
}

const maxReverses = 128

// A reverse is a listener of `adb reverse`, which ends with its session.
type reverse struct {
	target string // on the host
	remove func()
}

func openReverse(s *session, r request) (handler, error) {
	s.reversesMu.Lock()
	defer s.reversesMu.Unlock()
	all := s.reverses
	counted := func(text string) string { return fmt.Sprintf("%04x%s", len(text), text) }
	var answer string
	var err error
	switch verb, rest, _ := strings.Cut(r.argument, ":"); {
	case verb == "list-forward":
		for _, name := range slices.Sorted(maps.Keys(all)) {
			answer += fmt.Sprintf("%s %s %s\n", s.conn.name, name, all[name].target)
		}
		return say("%s", counted(answer)), nil
	case verb == "killforward-all":
		for _, r := range all {
			r.remove()
		}
	case verb == "killforward" && all[rest] != nil:
		all[rest].remove()
	case verb == "killforward":
		err = fmt.Errorf("listener '%.200s' not found", rest)
	case verb == "forward":
		if answer, err = s.addReverse(rest); answer != "" {
			answer = counted(answer)
		}
	default:
		err = errors.New("not a reverse forwarding command")
	}
	if err != nil {
		return say("FAIL%s", counted(err.Error())), nil
	}
	return say("OKAY%s", answer), nil
}

// addReverse takes [norebind:]LOCAL;TARGET, and returns the port if it chose one.
func (s *session) addReverse(text string) (port string, err error) {
	text, keep := strings.CutPrefix(text, "norebind:")
	name, target, _ := strings.Cut(text, ";")
	switch old := s.reverses[name]; {
	case target == "" || len(text) > 400: // so that the list fits its four digits of length
		return "", fmt.Errorf("bad forward: %.100s", text)
	case old != nil && keep:
		return "", errors.New("cannot rebind existing socket")
	case old != nil:
		old.target = target
		return "", nil
	case len(s.reverses) >= maxReverses:
		return "", fmt.Errorf("the limit is %d listeners", maxReverses)
	}
	kind, rest, _ := strings.Cut(name, ":")
	var l net.Listener
	network, address, err := parseSocket(kind, rest)
	if err == nil {
		l, err = listen(network, address)
	}
	if err != nil {
		return "", fmt.Errorf("cannot bind listener: %w", err)
	}
	if tcp, ok := l.Addr().(*net.TCPAddr); ok && name == "tcp:0" {
		port = strconv.Itoa(tcp.Port)
		name = "tcp:" + port
	}
	stop := context.AfterFunc(s.ctx, func() { _ = l.Close() })
	r := &reverse{target, func() { stop(); _ = l.Close(); delete(s.reverses, name) }}
	s.reverses[name] = r
	go acceptAll(l, func(socket net.Conn) {
		s.reversesMu.Lock()
		defer s.reversesMu.Unlock()
		go s.lead(socket, r.target)
	})
	return port, nil
}

// lead joins a client on the device to a service of the host.
func (s *session) lead(socket net.Conn, target string) {
	if st, err := s.dial(target); err == nil {
		join(st, socket)
	} else {
		_ = socket.Close()
	}
}
