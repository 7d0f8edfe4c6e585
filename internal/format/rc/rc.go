// Package rc reads Android's init language: text in, typed values with their
// file and line out. It has no side effects, so the device and the host's
// checker share it.
package rc

import (
	"iter"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/seinit/seinit/pkg/source"
)

// Command is one line of an action. Args[0] is the keyword.
type Command struct {
	source.Pos
	Args []string
}

func (c Command) String() string {
	words := make([]string, len(c.Args))
	for i, w := range c.Args {
		if w == "" || strings.ContainsAny(w, " \t\n\"") {
			w = strconv.Quote(w)
		}
		words[i] = w
	}
	return strings.Join(words, " ")
}

// Condition is a property trigger. The value "*" matches any.
type Condition struct{ Name, Value string }

// Action is an "on" section.
type Action struct {
	source.Pos
	Event      string // "" if only properties trigger it
	Conditions []Condition
	Script     Script
	Vendor     bool // from /vendor or /odm: it runs with vendor_init's rights
}

// Commands yields the action's commands in order.
func (a *Action) Commands() iter.Seq[Command] { return a.Script.Commands(a.File) }

// Trigger spells the trigger as Android's log does.
func (a *Action) Trigger() string {
	var parts []string
	for _, c := range a.Conditions {
		parts = append(parts, c.Name+"="+c.Value)
	}
	if a.Event != "" {
		parts = append(parts, a.Event)
	}
	return strings.Join(parts, " && ")
}

// Service is a "service" section, or the program of an exec command.
type Service struct {
	source.Pos
	Name string
	Args []string // the program and its arguments, not yet expanded
	// Unsafe names the faulty line that leaves the service's identity in doubt.
	// Such a service is never started, as it would run with more rights than meant.
	Unsafe string

	Classes         []string
	Interfaces      []string // "name/instance"
	Keycodes        []int
	StopSignal      syscall.Signal // 0 for none
	StopTimeout     time.Duration  // from StopSignal to SIGKILL
	Critical        *Critical
	RebootOnFailure string
	RestartPeriod   time.Duration
	Timeout         time.Duration
	Watchdog        time.Duration // the longest time between two WATCHDOG=1
	Device          string        // a pattern for the node without which it does not run
	After           []string      // the services that must be ready before it starts
	OnRestart       Script

	Seclabel     string
	UID, GID     uint32
	Groups       []uint32
	Capabilities *uint64 // a bit for each; nil leaves them to the uid
	Rlimits      []Rlimit
	Priority     int
	IOPriority   int // class<<13 | level, as ioprio_set takes it; 0 for none
	OOMScore     *int
	NetNamespace string // the path of a network namespace to enter

	Env          []string // "NAME=value"
	Sockets      []Socket
	Files        []File
	ConsolePath  string // "" for the default console
	WritePID     []string
	TaskProfiles []string
	Memcg        *Memcg

	// These stand together, as init keeps hundreds of services.
	Vendor           bool
	Disabled         bool
	Oneshot          bool
	Override         bool
	Updatable        bool // an APEX may override it
	GentleKill       bool
	ShutdownCritical bool
	NewPID           bool
	NewMount         bool
	Sigstop          bool
	SharedKallsyms   bool
	Console          bool
	StdioToKmsg      bool
	CollectsOutput   bool // it gets what the other services write
	ReportsReady     bool // it is not ready until it says so
	Periodic         bool // it has a restart_period, so an exit with status 0 is a job done
}

// ReadyVariable names the descriptor that a service with reports_ready closes.
const ReadyVariable = "SEINIT_READY"

// DefaultRestartPeriod is the least time between two starts of a service that fails.
const DefaultRestartPeriod = 5 * time.Second

// DefaultCrashWindow is the time within which a service's crashes are counted together.
const DefaultCrashWindow = 4 * time.Minute

// Critical says when a service's crashes reboot the device, and into what.
type Critical struct {
	Window time.Duration
	Target string // "" for that of a fatal error
}

// Socket is a Unix socket that init binds in /dev/socket for a service.
type Socket struct {
	Name             string
	Type             int // SOCK_STREAM, SOCK_DGRAM or SOCK_SEQPACKET
	PassCred, Listen bool
	Mode, UID, GID   uint32
	Seclabel         string
}

// File is a file that init opens for a service.
type File struct {
	Path  string
	Flags int // O_RDONLY, O_WRONLY or O_RDWR
}

// Memcg holds a service's memory limits. A number that was not given is -1.
type Memcg struct {
	Limit, LimitPercent, SoftLimit, Swappiness int64
	LimitProperty                              string
}

// Rlimit is a resource limit.
type Rlimit struct {
	Resource int
	Cur, Max uint64
}

// Keyword describes a command or a service option.
type Keyword struct {
	Name     string
	Min, Max int // arguments after the keyword
	// Unsupported names the missing subsystem, if the keyword only parses.
	Unsupported string
}

// Many is the Max of a keyword that takes any number of arguments.
const Many = 1 << 20
