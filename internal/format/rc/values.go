package rc

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/ids"
)

// Fault is an error in a statement, with the rule under which it is reported.
// Any other error is reported under "argument".
type Fault struct {
	Rule string
	Err  error
}

func (f Fault) Error() string { return f.Err.Error() }
func (f Fault) Unwrap() error { return f.Err }

func faultf(rule, format string, args ...any) error { return Fault{rule, fmt.Errorf(format, args...)} }

// CheckCount checks the number of arguments that follow the keyword.
func (k Keyword) CheckCount(n int) error {
	var s string
	switch {
	case k.Min <= n && n <= k.Max:
		return nil
	case k.Min == k.Max:
		s = fmt.Sprintf("%d", k.Min)
	case k.Max == Many:
		s = fmt.Sprintf("at least %d", k.Min)
	default:
		s = fmt.Sprintf("%d to %d", k.Min, k.Max)
	}
	if s == "1" || s == "at least 1" {
		return faultf("syntax", "%s takes %s argument, not %d", k.Name, s, n)
	}
	return faultf("syntax", "%s takes %s arguments, not %d", k.Name, s, n)
}

// User resolves a user's name or number.
func User(table *ids.Table, name string) (uint32, error) {
	id, err := table.User(decimal(name))
	if err != nil {
		return 0, faultf("unknown-user", "%w: use one of Android's, a number, or add it to /vendor/etc/passwd", err)
	}
	return id, nil
}

// Group resolves a group's name or number.
func Group(table *ids.Table, name string) (uint32, error) {
	id, err := table.Group(decimal(name))
	if strings.HasPrefix(name, "all_a") { // Android's init looks groups up among the users
		err = fmt.Errorf("%q is an app's shared group, which init does not know", name)
	}
	if err != nil {
		return 0, faultf("unknown-group", "%w: use one of Android's, a number, or add it to /vendor/etc/group", err)
	}
	return id, nil
}

// decimal respells an id that is written as C would have it, 0x10 or 020.
func decimal(name string) string {
	if strings.HasPrefix(name, "0") && !strings.ContainsAny(name, "_oO") {
		if n, err := strconv.ParseUint(name, 0, 32); err == nil {
			return strconv.FormatUint(n, 10)
		}
	}
	return name
}

// Mode reads a file mode in octal. It drops the bits of the file's type, as in 0100644.
func Mode(s string) (uint32, error) {
	n, err := strconv.ParseUint(s, 8, 32)
	if err != nil || n > 0o177777 {
		return 0, fmt.Errorf("%q is not a file mode: want octal digits, such as 0644", s)
	}
	return uint32(n) & 0o7777, nil
}

// Int reads a decimal or 0x number from lo to hi.
func Int(s string, lo, hi int64) (int64, error) {
	digits, base := s, 10
	if hex, ok := strings.CutPrefix(strings.ToLower(s), "0x"); ok {
		digits, base = hex, 16
	}
	n, err := strconv.ParseInt(digits, base, 64)
	switch {
	case err == nil && lo <= n && n <= hi:
		return n, nil
	case hi >= math.MaxInt32:
		return 0, fmt.Errorf("%q is not a whole number of at least %d", s, lo)
	}
	return 0, fmt.Errorf("%q is not a number from %d to %d", s, lo, hi)
}

// resources are in the order of their numbers.
var resources = [...]string{
	"cpu", "fsize", "data", "stack", "core", "rss", "nproc", "nofile",
	"memlock", "as", "locks", "sigpending", "msgqueue", "nice", "rtprio", "rttime",
}

var errInverted = errors.New("above the hard limit")

// ParseRlimit reads "RESOURCE SOFT HARD".
func ParseRlimit(args []string) (Rlimit, error) {
	name := strings.ToLower(strings.TrimPrefix(strings.TrimPrefix(args[0], "RLIMIT_"), "RLIM_"))
	limit := Rlimit{Resource: slices.Index(resources[:], name)}
	if limit.Resource < 0 {
		n, err := Int(args[0], 0, int64(len(resources)-1))
		if err != nil {
			return limit, fmt.Errorf("unknown resource %q: want a number or one of %s", args[0], strings.Join(resources[:], ", "))
		}
		limit.Resource = int(n)
	}
	for i, field := range []*uint64{&limit.Cur, &limit.Max} {
		*field = math.MaxUint64
		if word := args[i+1]; word != "unlimited" && word != "-1" && word != "18446744073709551615" {
			n, err := Int(word, 0, math.MaxInt64)
			if err != nil {
				return limit, err
			}
			*field = uint64(n)
		}
	}
	if limit.Cur > limit.Max {
		return limit, fmt.Errorf("the soft limit %s is %w %s", args[1], errInverted, args[2])
	}
	return limit, nil
}

// capabilities are in the order of their numbers.
var capabilities = [...]string{
	"CHOWN", "DAC_OVERRIDE", "DAC_READ_SEARCH", "FOWNER", "FSETID", "KILL", "SETGID", "SETUID",
	"SETPCAP", "LINUX_IMMUTABLE", "NET_BIND_SERVICE", "NET_BROADCAST", "NET_ADMIN", "NET_RAW", "IPC_LOCK", "IPC_OWNER",
	"SYS_MODULE", "SYS_RAWIO", "SYS_CHROOT", "SYS_PTRACE", "SYS_PACCT", "SYS_ADMIN", "SYS_BOOT", "SYS_NICE",
	"SYS_RESOURCE", "SYS_TIME", "SYS_TTY_CONFIG", "MKNOD", "LEASE", "AUDIT_WRITE", "AUDIT_CONTROL", "SETFCAP",
	"MAC_OVERRIDE", "MAC_ADMIN", "SYSLOG", "WAKE_ALARM", "BLOCK_SUSPEND", "AUDIT_READ", "PERFMON", "BPF",
	"CHECKPOINT_RESTORE",
}

// ParseExec reads the arguments of an exec command,
// "[SECLABEL [USER [GROUP...]] --] PROGRAM [ARG...]", as a service with no name.
func ParseExec(table *ids.Table, args []string) (*Service, error) {
	s := &Service{Args: args, Oneshot: true}
	var who []string
	if i := slices.Index(args, "--"); i >= 0 {
		who, s.Args = args[:i], args[i+1:]
	}
	if len(s.Args) == 0 {
		return nil, Fault{"syntax", errors.New("no program after '--'")}
	}
	if len(who) > 0 && who[0] != "-" {
		s.Seclabel = who[0]
	}
	var err error
	if len(who) > 1 {
		s.UID, err = User(table, who[1])
	}
	if len(who) > 2 && err == nil {
		err = s.setGroups(table, who[2:])
	}
	return s, err
}

// setGroups stops at a group that is unknown, and keeps those before it.
func (s *Service) setGroups(table *ids.Table, names []string) (err error) {
	if s.GID, err = Group(table, names[0]); err != nil {
		return err
	}
	for _, name := range names[1:] {
		gid, err := Group(table, name)
		if err != nil {
			return err // as on Android, the groups after it are not given
		}
		s.Groups = append(s.Groups, gid)
	}
	return nil
}
