package launch

import (
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// notifyDir may not be listed, so that only a service itself knows the name of its socket.
const notifyDir = SocketDir + "notify/"

// reports is the two ways in which a service says that it is ready.
type reports struct {
	log    *klog.Logger
	socket *os.File // for systemd's notify protocol
	pipe   *os.File // which the service closes; nil without reports_ready
	// witness is a descriptor just below the service's end of the pipe. If that is closed
	// too, the program has died, or has closed all that it inherited, as many daemons do.
	witness int
}

// openReports makes them. Each start has its own socket, so a flood fills no other's queue. The socket
// has the service's own label, since every domain may send to itself.
func (s *start) openReports() error {
	if !s.def.ReportsReady && s.def.Watchdog == 0 {
		return nil
	}
	if err := unix.Mkdir(notifyDir, 0o711); err != nil && !errors.Is(err, unix.EEXIST) {
		return &fs.PathError{Op: "mkdir", Path: notifyDir, Err: err}
	}
	// /proc/net/unix shows everybody the name that a socket was bound to, so it then gets another.
	bound, secret := "notify/"+randomName(), notifyDir+randomName()
	fd, err := Bind(rc.Socket{Name: bound, Type: unix.SOCK_DGRAM | unix.SOCK_NONBLOCK, PassCred: true, Mode: 0o666, Seclabel: s.proc.domain}, nil)
	if err != nil {
		return err
	}
	r := &reports{log: s.Log, socket: os.NewFile(uintptr(fd), secret)}
	s.proc.reports, s.proc.sockets = r, append(s.proc.sockets, secret)
	if err := os.Rename(SocketDir+bound, secret); err != nil {
		return errors.Join(err, os.Remove(SocketDir+bound))
	}
	s.attr.Env = setEnv(s.attr.Env, "NOTIFY_SOCKET="+secret)
	if s.def.Watchdog > 0 {
		s.attr.Env = setEnv(s.attr.Env, "WATCHDOG_USEC="+strconv.FormatInt(s.def.Watchdog.Microseconds(), 10))
	}
	if !s.def.ReportsReady {
		return nil
	}
	var pipe [2]int
	if r.witness, err = s.open(os.DevNull, unix.O_RDONLY); err != nil {
		return err
	} else if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return os.NewSyscallError("pipe", err)
	}
	r.pipe, s.opened = os.NewFile(uintptr(pipe[0]), "ready"), append(s.opened, pipe[1])
	end, err := unix.FcntlInt(uintptr(pipe[1]), unix.F_DUPFD_CLOEXEC, r.witness)
	if err != nil {
		return os.NewSyscallError("dup", err)
	}
	s.opened, s.attr.Keep = append(s.opened, end), append(s.attr.Keep, r.witness)
	s.publish(rc.ReadyVariable, end)
	return nil
}

// randomName does not wait for the kernel's entropy, which may come only long after the boot.
func randomName() string {
	var name [12]byte
	if _, err := unix.Getrandom(name[:], unix.GRND_INSECURE); err != nil { // before Linux 5.6
		return strconv.FormatUint(rand.Uint64(), 36)
	}
	return hex.EncodeToString(name[:])
}

func (r *reports) close() {
	if r != nil {
		_, _ = r.socket.Close(), r.pipe.Close() // a nil File takes that
	}
}

func (p *process) Listen(report func(supervisor.Report)) {
	r := p.reports
	if r == nil {
		return
	}
	r.log.Go("reading a service's reports", func() {
		// A service that floods its socket waits for room there, and takes little of init's time.
		const pause = 20 * time.Millisecond
		conn, err := r.socket.SyscallConn()
		for ; err == nil; time.Sleep(pause) {
			var news supervisor.Report
			if err = conn.Read(func(fd uintptr) bool { return p.receive(int(fd), &news) }); err == nil {
				report(news)
			}
		}
	})
	if r.pipe != nil {
		r.log.Go("awaiting a service's report", func() {
			defer r.pipe.Close()
			n, err := r.pipe.Read(make([]byte, 1))
			if n > 0 || errors.Is(err, io.EOF) && p.keepsWitness() {
				report(supervisor.Report{Ready: true})
			}
		})
	}
}

func (p *process) keepsWitness() bool {
	pids := []string{strconv.Itoa(p.child.PID)}
	if p.relays {
		pids = p.members() // the first process of a pid namespace holds no descriptors
	}
	return slices.ContainsFunc(pids, func(pid string) bool {
		file, _ := os.Readlink("/proc/" + pid + "/fd/" + strconv.Itoa(p.reports.witness))
		return file == os.DevNull
	})
}

// receive adds the waiting messages to news, and reports whether there were any.
func (p *process) receive(fd int, news *supervisor.Report) (got bool) {
	const batch = 64
	// There is no room for descriptors, so the kernel closes them. That answers BARRIER=1.
	text, control := make([]byte, 4096), make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	for range batch {
		n, controlLen, _, _, err := unix.Recvmsg(fd, text, control, 0)
		if err != nil {
			break
		}
		got = true
		messages, _ := unix.ParseSocketControlMessage(control[:controlLen])
		if len(messages) == 0 {
			continue
		}
		if sender, err := unix.ParseUnixCredentials(&messages[0]); err == nil && p.owns(int(sender.Pid)) {
			parseNotification(string(text[:n]), news)
		}
	}
	return got
}

// owns reports whether a sender is one of the service's processes. One that has
// ended cannot be asked, and counts because it knew the name of the socket.
func (p *process) owns(pid int) bool {
	if pid == p.child.PID || slices.Contains(p.members(), strconv.Itoa(pid)) {
		return true
	}
	group, err := unix.Getpgid(pid)
	return errors.Is(err, unix.ESRCH) || group == p.child.PID
}

// members lists the service's pids. In an image with no control groups, only the first is known.
func (p *process) members() []string {
	if pids := p.group.Members(); len(pids) > 0 {
		return pids
	}
	return []string{strconv.Itoa(p.child.PID)}
}

func parseNotification(message string, news *supervisor.Report) {
	const maxStatus = 200
	for line := range strings.SplitSeq(message, "\n") {
		switch line {
		case "READY=1":
			news.Ready = true
		case "WATCHDOG=1":
			news.Alive = true
		case "WATCHDOG=trigger":
			news.Hung = true
		}
		if text, ok := strings.CutPrefix(line, "STATUS="); ok {
			news.Status = new(strings.ToValidUTF8(text[:min(len(text), maxStatus)], ""))
		}
	}
}
