// Package status serves the list that the guest command services shows.
package status

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/launch"
	"github.com/seinit/seinit/internal/pid1/supervisor"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// Serve sends the list of services to whoever the policy lets connect. labels may be nil.
func Serve(log *klog.Logger, services *supervisor.Supervisor, labels *label.Contexts) error {
	fd, err := launch.Bind(rc.Socket{Name: servicelist.Socket, Type: unix.SOCK_STREAM, Listen: true, Mode: 0o666}, labels)
	if err != nil {
		return err
	}
	log.Go("the list of services", func() {
		for {
			client, err := footprint.BlockingSyscall(unix.SYS_ACCEPT4, uintptr(fd), 0, 0, unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK)
			if err == nil {
				log.Guarded("the list of services", func() { send(os.NewFile(uintptr(client), servicelist.Socket), services) })()
			} else if !errors.Is(err, unix.EINTR) {
				time.Sleep(100 * time.Millisecond) // out of descriptors or memory
			}
		}
	})
	return nil
}

// send ignores errors: they are the client's.
func send(client *os.File, services *supervisor.Supervisor) {
	defer client.Close()
	list := servicelist.Marshal(services.Statuses())
	_ = client.SetWriteDeadline(time.Now().Add(time.Second))
	_, _ = client.Write(list)
}
