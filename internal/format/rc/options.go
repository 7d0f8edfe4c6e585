package rc

import (
	"errors"
	"fmt"
	"math"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/source"
)

// option is a service option. Its parse function gets the words after the keyword.
type option struct {
	Keyword
	parse func(p *parser, s *Service, args []string) error
}

// options is sorted by name.
var options = [...]option{
	{Keyword{"after", 1, Many, ""}, parseAfter},
	{Keyword{"capabilities", 0, Many, ""}, parseCapabilities},
	{Keyword{"capability", 0, Many, "no release of Android acted on it; use capabilities"}, nil},
	{Keyword{"class", 1, Many, ""}, func(_ *parser, s *Service, a []string) error { s.Classes = a; return nil }},
	{Keyword{"collects_output", 0, 0, ""}, func(_ *parser, s *Service, _ []string) error { s.CollectsOutput = true; return nil }},
	{Keyword{"console", 0, 1, ""}, parseConsole},
	{Keyword{"critical", 0, 2, ""}, parseCritical},
	{Keyword{"device", 1, 1, ""}, parseDevice},
	{Keyword{"disabled", 0, 0, ""}, func(_ *parser, s *Service, _ []string) error { s.Disabled = true; return nil }},
	{Keyword{"enter_namespace", 2, 2, ""}, parseEnterNamespace},
	{Keyword{"file", 2, 2, ""}, parseFile},
	{Keyword{"gentle_kill", 0, 0, ""}, func(_ *parser, s *Service, _ []string) error { s.GentleKill = true; return nil }},
	{Keyword{"group", 1, Many, ""}, func(p *parser, s *Service, a []string) error { return s.setGroups(p.IDs, a) }},
	{Keyword{"interface", 2, 2, ""}, parseInterface},
	{Keyword{"ioprio", 2, 2, ""}, parseIOPriority},
	{Keyword{"keycodes", 1, Many, ""}, parseKeycodes},
	{Keyword{"memcg.limit_in_bytes", 1, 1, ""}, func(_ *parser, s *Service, a []string) error { return setCount(&s.memcg().Limit, a[0]) }},
	{Keyword{"memcg.limit_percent", 1, 1, ""}, func(_ *parser, s *Service, a []string) error { return setCount(&s.memcg().LimitPercent, a[0]) }},
	{Keyword{"memcg.limit_property", 1, 1, ""}, func(_ *parser, s *Service, a []string) error { s.memcg().LimitProperty = a[0]; return nil }},
	{Keyword{"memcg.soft_limit_in_bytes", 1, 1, ""}, func(_ *parser, s *Service, a []string) error { return setCount(&s.memcg().SoftLimit, a[0]) }},
	{Keyword{"memcg.swappiness", 1, 1, ""}, func(_ *parser, s *Service, a []string) error { return setCount(&s.memcg().Swappiness, a[0]) }},
	{Keyword{"namespace", 1, 2, ""}, parseNamespace},
	{Keyword{"oneshot", 0, 0, ""}, func(_ *parser, s *Service, _ []string) error { s.Oneshot = true; return nil }},
	{Keyword{"onrestart", 1, Many, ""}, parseOnRestart},
	{Keyword{"oom_score_adjust", 1, 1, ""}, parseOOMScore},
	{Keyword{"override", 0, 0, ""}, func(_ *parser, s *Service, _ []string) error { s.Override = true; return nil }},
	{Keyword{"priority", 1, 1, ""}, parsePriority},
	{Keyword{"reboot_on_failure", 1, 1, ""}, parseRebootOnFailure},
	{Keyword{"reports_ready", 0, 0, ""}, func(_ *parser, s *Service, _ []string) error { s.ReportsReady = true; return nil }},
	{Keyword{"restart_period", 1, 1, ""}, func(_ *parser, s *Service, a []string) error {
		err := setSeconds(&s.RestartPeriod, a[0], 0)
		s.Periodic = s.Periodic || err == nil
		return err
	}},
	{Keyword{"rlimit", 3, 3, ""}, parseServiceRlimit},
	{Keyword{"seclabel", 1, 1, ""}, func(_ *parser, s *Service, a []string) error { s.Seclabel = a[0]; return checkContext(a[0]) }},
	{Keyword{"setenv", 2, 2, ""}, parseSetenv},
	{Keyword{"shared_kallsyms", 0, 0, ""}, func(_ *parser, s *Service, _ []string) error { s.SharedKallsyms = true; return nil }},
	{Keyword{"shutdown", 1, 1, ""}, parseShutdown},
	{Keyword{"sigstop", 0, 0, ""}, func(_ *parser, s *Service, _ []string) error { s.Sigstop = true; return nil }},
	{Keyword{"socket", 3, 6, ""}, parseSocket},
	{Keyword{"stdio_to_kmsg", 0, 0, ""}, parseStdioToKmsg},
	{Keyword{"stop_signal", 1, 2, ""}, parseStopSignal},
	{Keyword{"task_profiles", 1, Many, ""}, func(_ *parser, s *Service, a []string) error {
		s.TaskProfiles = append(s.TaskProfiles, a...)
		return nil
	}},
	{Keyword{"timeout_period", 1, 1, ""}, func(_ *parser, s *Service, a []string) error { return setSeconds(&s.Timeout, a[0], 1) }},
	{Keyword{"updatable", 0, 0, ""}, func(_ *parser, s *Service, _ []string) error { s.Updatable = true; return nil }},
	{Keyword{"user", 1, 1, ""}, func(p *parser, s *Service, a []string) (err error) { s.UID, err = User(p.IDs, a[0]); return err }},
	{Keyword{"watchdog", 1, 1, ""}, func(_ *parser, s *Service, a []string) error { return setSeconds(&s.Watchdog, a[0], 1) }},
	{Keyword{"writepid", 1, Many, ""}, parseWritePID},
}

// Options lists the service options by name.
func Options() []Keyword {
	list := make([]Keyword, len(options))
	for i, o := range options {
		list[i] = o.Keyword
	}
	return list
}

func findOption(name string) *option {
	i, ok := slices.BinarySearchFunc(options[:], name, func(o option, name string) int { return strings.Compare(o.Name, name) })
	if !ok {
		return nil
	}
	return &options[i]
}

var errConsoleAndKmsg = errors.New("console and stdio_to_kmsg exclude each other")

var errDescriptors = faultf("limit", "a service has at most %d sockets and files", MaxDescriptors)

func (s *Service) memcg() *Memcg {
	if s.Memcg == nil {
		s.Memcg = &Memcg{Limit: -1, LimitPercent: -1, SoftLimit: -1, Swappiness: -1}
	}
	return s.Memcg
}

func setCount(field *int64, word string) error {
	n, err := Int(word, 0, math.MaxInt64)
	if err == nil {
		*field = n
	}
	return err
}

func setSeconds(field *time.Duration, word string, least int64) error {
	n, err := Int(word, least, math.MaxInt32)
	if err == nil {
		*field = time.Duration(n) * time.Second
	}
	return err
}

func checkContext(context string) error {
	if err := source.StrayInContext(context); err != nil {
		return Fault{"syntax", err}
	}
	return nil
}

// parseCapabilities stops at a name that it does not know, as Android does.
func parseCapabilities(p *parser, s *Service, names []string) error {
	s.Capabilities = new(uint64)
	for _, name := range names {
		n := slices.Index(capabilities[:], name)
		switch {
		case n < 0:
			return faultf("unknown-capability", "unknown capability %q: write it in capitals and without CAP_, as in NET_ADMIN", name)
		case n > slices.Index(capabilities[:], "AUDIT_READ") && !p.Profile.Has(release.NewCapabilities):
			return faultf("unknown-capability", "the capability %s is unknown before Android 12", name)
		}
		*s.Capabilities |= 1 << n
	}
	return nil
}

func parseAfter(_ *parser, s *Service, names []string) error {
	for _, name := range names {
		if valid.Name(name) != nil {
			return fmt.Errorf("%q is not a service name", name)
		}
	}
	s.After = append(s.After, names...)
	return nil
}

func parseDevice(_ *parser, s *Service, args []string) error {
	if _, err := path.Match(args[0], ""); err != nil || !strings.HasPrefix(args[0], "/dev/") {
		return fmt.Errorf("want a path or a shell pattern below /dev, not %q", args[0])
	} else if s.Device != "" {
		return errors.New("device is given twice")
	}
	s.Device = args[0]
	return nil
}

func parseConsole(_ *parser, s *Service, args []string) error {
	if s.StdioToKmsg {
		return errConsoleAndKmsg
	}
	s.Console, s.ConsolePath = true, ""
	if len(args) > 0 {
		s.ConsolePath = "/dev/" + args[0]
	}
	return nil
}

func parseStdioToKmsg(_ *parser, s *Service, _ []string) error {
	if s.Console {
		return errConsoleAndKmsg
	}
	s.StdioToKmsg = true
	return nil
}

func parseCritical(p *parser, s *Service, args []string) error {
	critical := Critical{Window: DefaultCrashWindow}
	for _, arg := range args {
		switch name, value, _ := strings.Cut(arg, "="); {
		case name == "target" && value != "":
			critical.Target = value
		case name == "window":
			value, err := Expand(value, p.Property)
			if err != nil || value == "off" {
				return err
			}
			minutes, err := Int(value, 0, 1<<20)
			if err != nil {
				return err
			}
			critical.Window = time.Duration(minutes) * time.Minute
		default:
			return fmt.Errorf("critical takes window=MINUTES and target=TARGET, not %q", arg)
		}
	}
	s.Critical = &critical
	return nil
}

func parseEnterNamespace(_ *parser, s *Service, args []string) error {
	switch {
	case args[0] != "net":
		return fmt.Errorf("only a net namespace can be entered, not %q", args[0])
	case s.NetNamespace != "":
		return errors.New("only one namespace can be entered")
	}
	// /sys has to be mounted anew to show that network's devices.
	s.NetNamespace, s.NewMount = args[1], true
	return nil
}

func parseNamespace(_ *parser, s *Service, kinds []string) error {
	for _, kind := range kinds {
		if kind != "pid" && kind != "mnt" {
			return fmt.Errorf("a namespace is pid or mnt, not %q", kind)
		}
		s.NewMount, s.NewPID = true, s.NewPID || kind == "pid"
	}
	return nil
}

func parseFile(p *parser, s *Service, args []string) error {
	flags := slices.Index([]string{syscall.O_RDONLY: "r", syscall.O_WRONLY: "w", syscall.O_RDWR: "rw"}, args[1])
	path, err := Expand(args[0], p.Property)
	if !p.Profile.Has(release.FileOptionExpands) {
		path, err = args[0], nil
	}
	switch {
	case err != nil:
		return err
	case len(s.Sockets)+len(s.Files) >= MaxDescriptors:
		return errDescriptors
	case flags < 0:
		return fmt.Errorf("a file is opened as r, w or rw, not %q", args[1])
	case !strings.HasPrefix(path, "/") || strings.Contains(path, "../"):
		return fmt.Errorf("%q is not an absolute path", path)
	case slices.ContainsFunc(s.Files, func(f File) bool { return f.Path == path }):
		return fmt.Errorf("the file %s is given twice", path)
	}
	s.Files = append(s.Files, File{path, flags})
	return nil
}

func parseInterface(p *parser, s *Service, args []string) error {
	if version, _, qualified := strings.Cut(args[0], "::"); p.Profile.Has(release.QualifiedInterfaces) && args[0] != "aidl" && (!qualified || !strings.Contains(version, "@")) {
		return fmt.Errorf("an interface is aidl or PACKAGE@VERSION::NAME, not %q", args[0])
	}
	s.Interfaces = append(s.Interfaces, p.keep(args[0]+"/"+args[1]))
	return nil
}

func parseIOPriority(_ *parser, s *Service, args []string) error {
	class := 1 + slices.Index([]string{"rt", "be", "idle"}, args[0])
	if class == 0 {
		return fmt.Errorf("the I/O class is rt, be or idle, not %q", args[0])
	}
	level, err := Int(args[1], 0, 7)
	if err == nil {
		s.IOPriority = class<<13 | int(level)
	}
	return err
}

func parseKeycodes(p *parser, s *Service, words []string) error {
	const keyMax = 0x2ff
	if len(words) == 1 && strings.HasPrefix(words[0], "$") {
		list, err := Expand(words[0], p.Property)
		if err != nil || list == "none" {
			return err
		}
		words = strings.Split(list, ",")
	}
	codes := slices.Clone(s.Keycodes)
	for _, word := range words {
		code, err := Int(word, 0, keyMax)
		if err != nil {
			return err
		}
		if slices.Contains(codes, int(code)) {
			return fmt.Errorf("the key %d is given twice", code)
		}
		codes = append(codes, int(code))
	}
	s.Keycodes = codes
	return nil
}

func parseOnRestart(p *parser, s *Service, args []string) error {
	return p.command(args)
}

func parseOOMScore(_ *parser, s *Service, args []string) error {
	n, err := Int(args[0], -1000, 1000)
	if err == nil {
		s.OOMScore = new(int(n))
	}
	return err
}

func parsePriority(_ *parser, s *Service, args []string) error {
	n, err := Int(args[0], -20, 19)
	s.Priority = int(n)
	return err
}

func parseRebootOnFailure(_ *parser, s *Service, args []string) error {
	if s.RebootOnFailure != "" {
		return errors.New("reboot_on_failure is given twice")
	}
	if err := CheckPowerctl(args[0]); err != nil {
		return err
	}
	s.RebootOnFailure = args[0]
	return nil
}

func parseServiceRlimit(_ *parser, s *Service, args []string) error {
	limit, err := ParseRlimit(args)
	// The kernel will refuse an inverted pair, so the service does not run without its limit.
	if err == nil || errors.Is(err, errInverted) {
		s.Rlimits = append(s.Rlimits, limit)
	}
	return err
}

func parseSetenv(_ *parser, s *Service, args []string) error {
	if args[0] == "" || strings.Contains(args[0], "=") {
		return fmt.Errorf("%q is not a variable's name", args[0])
	}
	s.Env = append(s.Env, args[0]+"="+args[1])
	return nil
}

func parseShutdown(_ *parser, s *Service, args []string) error {
	if args[0] != "critical" {
		return fmt.Errorf("shutdown takes only 'critical', not %q", args[0])
	}
	s.ShutdownCritical = true
	return nil
}

func parseSocket(p *parser, s *Service, args []string) (err error) {
	if len(s.Sockets)+len(s.Files) >= MaxDescriptors {
		return errDescriptors
	}
	sock := Socket{Name: args[0]}
	if slices.Contains(strings.Split(sock.Name, "/"), "..") {
		return fmt.Errorf("the socket %q is not inside /dev/socket", sock.Name)
	}
	if slices.ContainsFunc(s.Sockets, func(o Socket) bool { return o.Name == sock.Name }) {
		return fmt.Errorf("the socket %q is given twice", sock.Name)
	}
	if err := sock.setType(args[1]); err != nil {
		return err
	}
	sock.Mode, err = Mode(args[2])
	if len(args) > 3 && err == nil {
		sock.UID, err = User(p.IDs, args[3])
	}
	if len(args) > 4 && err == nil {
		sock.GID, err = Group(p.IDs, args[4])
	}
	if len(args) > 5 && err == nil {
		sock.Seclabel, err = args[5], checkContext(args[5])
	}
	if err == nil {
		s.Sockets = append(s.Sockets, sock)
	}
	return err
}

func (s *Socket) setType(word string) error {
	parts := strings.Split(word, "+")
	switch parts[0] {
	case "stream":
		s.Type = syscall.SOCK_STREAM
	case "dgram":
		s.Type = syscall.SOCK_DGRAM
	case "seqpacket":
		s.Type = syscall.SOCK_SEQPACKET
	default:
		return fmt.Errorf("a socket is stream, dgram or seqpacket, not %q", parts[0])
	}
	for _, extra := range parts[1:] {
		switch extra {
		case "passcred":
			s.PassCred = true
		case "listen":
			s.Listen = true
		default:
			return fmt.Errorf("a socket's type takes +passcred and +listen, not +%s", extra)
		}
	}
	return nil
}
