package boot

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/pid1/launch"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/selinux/label"
)

func statusOf(sup *supervisor.Supervisor, name string) supervisor.Status {
	for _, s := range sup.Statuses() {
		if s.Name == name {
			return s
		}
	}
	return supervisor.Status{Name: name, State: supervisor.Stopped}
}

// serveStatus sends the list of services to whoever the policy lets connect.
// A policy that has no label for the socket, such as Android's, gets no socket.
func (s *system) serveStatus() error {
	labels := s.labels.Load()
	if labels != nil {
		own, _ := labels.Lookup(launch.SocketDir+servicelist.Socket, label.Socket)
		if generic, _ := labels.Lookup(launch.SocketDir+"-", label.Socket); own == generic {
			return nil
		}
	}
	fd, err := launch.Bind(rc.Socket{Name: servicelist.Socket, Type: unix.SOCK_STREAM, Listen: true, Mode: 0o666}, labels)
	if err != nil {
		return err
	}
	s.log.Go("the list of services", func() {
		for {
			client, err := footprint.Wait(unix.SYS_ACCEPT4, uintptr(fd), 0, 0, unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK)
			if err == nil {
				s.sendStatus(os.NewFile(uintptr(client), servicelist.Socket))
			} else if !errors.Is(err, unix.EINTR) {
				time.Sleep(100 * time.Millisecond) // out of descriptors or memory
			}
		}
	})
	return nil
}

// sendStatus ignores errors: they are the client's.
func (s *system) sendStatus(client *os.File) {
	var list []servicelist.Service
	for _, svc := range s.supervisor.Statuses() {
		list = append(list, servicelist.Service{
			Name: svc.Name, State: string(svc.State), PID: svc.PID, Domain: svc.Domain, Restarts: svc.Restarts, Last: svc.Last,
		})
	}
	_ = client.SetWriteDeadline(time.Now().Add(time.Second))
	_, _ = client.Write(servicelist.Marshal(list))
	_ = client.Close()
}
