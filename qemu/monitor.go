package qemu

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/board"
)

// A monitor speaks QMP, QEMU's control protocol.
type monitor struct {
	conn *os.File
	done chan struct{}
	stop Stop // why the guest ended QEMU; to be read after done
	// These are from QEMU's greeting, and so to be read after its first answer.
	version string
	tooOld  error

	mu      sync.Mutex
	last    int
	waiting map[int]chan reply
}

type request struct {
	ID        int               `json:"id"`
	Execute   string            `json:"execute"`
	Arguments map[string]string `json:"arguments,omitempty"`
}

type reply struct {
	ID     int
	Return json.RawMessage
	Error  *struct{ Desc string }
	Event  string
	Data   json.RawMessage
	QMP    *struct {
		Version struct {
			QEMU    struct{ Major, Minor, Micro int }
			Package string
		}
	}
}

func newMonitor(conn *os.File) *monitor {
	q := &monitor{conn: conn, done: make(chan struct{}), waiting: map[int]chan reply{}}
	go q.read()
	return q
}

func (q *monitor) read() {
	defer close(q.done)
	defer q.conn.Close()
	for decoder := json.NewDecoder(q.conn); ; {
		var r reply
		if decoder.Decode(&r) != nil {
			return
		}
		if r.QMP != nil {
			v := r.QMP.Version
			q.version, q.tooOld = fmt.Sprint(v), hosttool.CheckQEMU(v.QEMU.Major, v.QEMU.Minor)
		}
		var shutdown struct{ Reason string }
		if r.Event == "SHUTDOWN" && json.Unmarshal(r.Data, &shutdown) == nil {
			q.stop = map[string]Stop{
				"guest-shutdown": PoweredOff, "guest-reset": Rebooted, "host-qmp-system-reset": Rebooted, "guest-panic": Panicked,
			}[shutdown.Reason]
		}
		q.mu.Lock()
		if answer := q.waiting[r.ID]; answer != nil {
			answer <- r
			delete(q.waiting, r.ID)
		}
		q.mu.Unlock()
	}
}

func (q *monitor) execute(ctx context.Context, command string, arguments map[string]string) (json.RawMessage, error) {
	return q.call(ctx, command, arguments, nil)
}

// send writes a request, with a descriptor for QEMU unless file is nil.
func (q *monitor) send(r request, file *os.File) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	} else if file == nil {
		_, err := q.conn.Write(data)
		return err
	}
	raw, err := q.conn.SyscallConn()
	if err != nil {
		return err
	}
	waitErr := raw.Write(func(fd uintptr) bool {
		err = unix.Sendmsg(int(fd), data, unix.UnixRights(int(file.Fd())), nil, unix.MSG_NOSIGNAL)
		return !errors.Is(err, unix.EAGAIN)
	})
	return errors.Join(err, waitErr)
}

func (q *monitor) call(ctx context.Context, command string, arguments map[string]string, file *os.File) (json.RawMessage, error) {
	answer := make(chan reply, 1)
	q.mu.Lock()
	q.last++
	id := q.last
	q.waiting[id] = answer
	q.mu.Unlock()
	if err := q.send(request{id, command, arguments}, file); err != nil {
		return nil, err
	}
	var r reply
	select {
	case r = <-answer:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case <-q.done:
		if len(answer) == 0 {
			return nil, errors.New("QEMU has ended")
		}
		r = <-answer
	}
	if r.Error != nil {
		return nil, errors.New(r.Error.Desc)
	}
	return r.Return, nil
}

// Monitor runs a command of QEMU's human monitor, such as "sendkey ctrl-alt-delete",
// and returns its answer. An answer that reports a failure is an error.
func (m *Machine) Monitor(ctx context.Context, command string) (string, error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	e, err := m.emulator()
	if err != nil {
		return "", err
	}
	return e.monitor.human(ctx, command)
}

func (q *monitor) human(ctx context.Context, command string) (string, error) {
	var answer string
	raw, err := q.execute(ctx, "human-monitor-command", map[string]string{"command-line": command})
	if err == nil {
		err = json.Unmarshal(raw, &answer)
	}
	answer = strings.ReplaceAll(answer, "\r\n", "\n")
	// The human monitor has no status, only these ways of complaining.
	for _, complaint := range []string{"Error: ", "unknown command: ", "invalid parameter: ", `Try "help `} {
		if strings.Contains("\n"+answer, "\n"+complaint) {
			err = errors.New(strings.TrimSpace(answer))
		}
	}
	if err != nil {
		return "", fmt.Errorf("monitor: %s: %w", command, err)
	}
	return answer, nil
}

// Plug hot-plugs a raw disk image, which the guest sees as a SCSI disk with the
// serial number id. It needs Options.Hotplug, and lasts until the machine stops.
func (m *Machine) Plug(ctx context.Context, id, file string) error {
	if _, err := m.emulator(); err != nil {
		return err
	}
	if !m.opts.Hotplug {
		return errors.New("the machine was made without Options.Hotplug")
	}
	file, err := filepath.Abs(file)
	if err != nil {
		return err
	}
	quoted := `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(drive(id, "raw", file)) + `"`
	answer, err := m.Monitor(ctx, "drive_add 0 "+quoted)
	if err != nil {
		return err
	}
	if answer != "OK\n" {
		return fmt.Errorf("plugging %s: %s", file, strings.TrimSpace(answer))
	}
	device := "scsi-hd,bus=hotplug.0"
	if m.image.Board.QEMU.Disk == board.DiskSD {
		device = "usb-storage,bus=usb-bus.0" // by itself QEMU takes the last port, which few boards enable
	}
	_, err = m.Monitor(ctx, fmt.Sprintf("device_add %s,id=%s,drive=%[2]s,serial=%[2]s", device, id))
	return err
}

// Unplug pulls out a disk that Plug added.
func (m *Machine) Unplug(ctx context.Context, id string) error {
	_, err := m.Monitor(ctx, "device_del "+id)
	return err
}
