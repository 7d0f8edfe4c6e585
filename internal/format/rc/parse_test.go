package rc

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf16"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

func at(line int) source.Pos { return source.Pos{File: "f", Line: line} }

func TestActions(t *testing.T) {
	l := parse(`on property:a=* && boot && property:b=x=y && property:c=
    start ${late}
on empty
on "property:d=1 2"
write f "a b"
`)
	equal(t, "problems", brief(l.Problems), "")
	equal(t, "actions", l.Actions, []*Action{
		{Pos: at(1), Event: "boot", Conditions: []Condition{{"a", "*"}, {"b", "x=y"}, {"c", ""}}, Script: NewScript(Command{at(2), []string{"start", "${late}"}})},
		{Pos: at(4), Conditions: []Condition{{"d", "1 2"}}, Script: NewScript(Command{at(5), []string{"write", "f", "a b"}})},
	})
	equal(t, "trigger", l.Actions[0].Trigger(), "a=* && b=x=y && c= && boot")
	equal(t, "command", slices.Collect(l.Actions[1].Commands())[0].String(), `write f "a b"`)
}

// optionCases gives, for each line, what it changes in a service.
var optionCases = map[string]func(s *Service){
	"capabilities":                        func(s *Service) { s.Capabilities = new(uint64) },
	"capabilities CHOWN NET_ADMIN BPF":    func(s *Service) { s.Capabilities = new(uint64(1 | 1<<12 | 1<<39)) },
	"class a\nclass b c":                  func(s *Service) { s.Classes = []string{"b", "c"} },
	"console":                             func(s *Service) { s.Console = true },
	"console tty0":                        func(s *Service) { s.Console, s.ConsolePath = true, "/dev/tty0" },
	"updatable":                           func(s *Service) { s.Updatable = true },
	"critical":                            func(s *Service) { s.Critical = &Critical{Window: 4 * time.Minute} },
	"critical target=t window=${none:-9}": func(s *Service) { s.Critical = &Critical{9 * time.Minute, "t"} },
	"critical window=${window}":           func(*Service) {},
	"disabled":                            func(s *Service) { s.Disabled = true },
	"enter_namespace net /n":              func(s *Service) { s.NetNamespace, s.NewMount = "/n", true },
	"file /${ro.hardware} rw":             func(s *Service) { s.Files = []File{{"/udoo", syscall.O_RDWR}} },
	"gentle_kill":                         func(s *Service) { s.GentleKill = true },
	"group system inet 7":                 func(s *Service) { s.GID, s.Groups = 1000, []uint32{3003, 7} },
	"interface a.b@1.0::I x":              func(s *Service) { s.Interfaces = []string{"a.b@1.0::I/x"} },
	"ioprio be 4":                         func(s *Service) { s.IOPriority = 2<<13 | 4 },
	"keycodes 1 0x72":                     func(s *Service) { s.Keycodes = []int{1, 114} },
	"keycodes ${keys}":                    func(s *Service) { s.Keycodes = []int{114, 115} },
	"keycodes ${no.keys}":                 func(*Service) {},
	"memcg.limit_in_bytes 8":              func(s *Service) { s.Memcg = &Memcg{8, -1, -1, -1, ""} },
	"memcg.limit_percent 8":               func(s *Service) { s.Memcg = &Memcg{-1, 8, -1, -1, ""} },
	"memcg.limit_property p":              func(s *Service) { s.Memcg = &Memcg{-1, -1, -1, -1, "p"} },
	"memcg.soft_limit_in_bytes 8":         func(s *Service) { s.Memcg = &Memcg{-1, -1, 8, -1, ""} },
	"memcg.swappiness 0":                  func(s *Service) { s.Memcg = &Memcg{-1, -1, -1, 0, ""} },
	"namespace mnt":                       func(s *Service) { s.NewMount = true },
	"namespace pid":                       func(s *Service) { s.NewMount, s.NewPID = true, true },
	"oneshot":                             func(s *Service) { s.Oneshot = true },
	"onrestart start b":                   func(s *Service) { s.OnRestart = NewScript(Command{at(2), []string{"start", "b"}}) },
	"oom_score_adjust -1000":              func(s *Service) { s.OOMScore = new(-1000) },
	"override":                            func(s *Service) { s.Override = true },
	"priority -20":                        func(s *Service) { s.Priority = -20 },
	"reboot_on_failure reboot,x":          func(s *Service) { s.RebootOnFailure = "reboot,x" },
	"restart_period 010":                  func(s *Service) { s.Periodic = true; s.RestartPeriod = 10 * time.Second },
	"rlimit RLIMIT_NOFILE 1 unlimited":    func(s *Service) { s.Rlimits = []Rlimit{{7, 1, math.MaxUint64}} },
	"rlimit 13 -1 18446744073709551615":   func(s *Service) { s.Rlimits = []Rlimit{{13, math.MaxUint64, math.MaxUint64}} },
	"seclabel u:r:a:s0":                   func(s *Service) { s.Seclabel = "u:r:a:s0" },
	"setenv A \"\"":                       func(s *Service) { s.Env = []string{"A="} },
	"shared_kallsyms":                     func(s *Service) { s.SharedKallsyms = true },
	"shutdown critical":                   func(s *Service) { s.ShutdownCritical = true },
	"sigstop":                             func(s *Service) { s.Sigstop = true },
	"socket a/b dgram 660":                func(s *Service) { s.Sockets = []Socket{{Name: "a/b", Type: syscall.SOCK_DGRAM, Mode: 0o660}} },
	"socket a stream+passcred+listen 0600 radio wifi u:r:a:s0": func(s *Service) {
		s.Sockets = []Socket{{"a", syscall.SOCK_STREAM, true, true, 0o600, 1001, 1010, "u:r:a:s0"}}
	},
	"device /dev/ttyUSB*":              func(s *Service) { s.Device = "/dev/ttyUSB*" },
	"after a b":                        func(s *Service) { s.After = []string{"a", "b"} },
	"watchdog 30":                      func(s *Service) { s.Watchdog = 30 * time.Second },
	"reports_ready":                    func(s *Service) { s.ReportsReady = true },
	"collects_output":                  func(s *Service) { s.CollectsOutput = true },
	"stop_signal TERM":                 func(s *Service) { s.StopSignal, s.StopTimeout = 15, 10*time.Second },
	"stop_signal sigint 30":            func(s *Service) { s.StopSignal, s.StopTimeout = 2, 30*time.Second },
	"stdio_to_kmsg":                    func(s *Service) { s.StdioToKmsg = true },
	"task_profiles a\ntask_profiles b": func(s *Service) { s.TaskProfiles = []string{"a", "b"} },
	"timeout_period 1":                 func(s *Service) { s.Timeout = time.Second },
	"user u1_a15":                      func(s *Service) { s.UID = 110015 },
	"writepid /a\nwritepid /b /c":      func(s *Service) { s.WritePID = []string{"/b", "/c"} },
}

func TestEveryOption(t *testing.T) {
	tested := map[string]bool{}
	for line, change := range optionCases {
		want := &Service{Pos: at(1), Name: "s", Args: []string{"/p", "${x}"}, Classes: []string{"default"}, RestartPeriod: 5 * time.Second}
		change(want)
		l := parse("service s /p ${x}\n" + line + "\n")
		equal(t, line, l.Services, []*Service{want})
		equal(t, line, brief(l.Problems), "")
		tested[strings.Fields(line)[0]] = true
	}
	for _, o := range Options() {
		if o.Unsupported != "" {
			l := parse(strings.Repeat("service s /p\noverride\n"+o.Name+"\n", 2))
			equal(t, o.Name+" is reported once", brief(l.Problems), "3 unsupported")
		} else if !tested[o.Name] {
			t.Errorf("%s has no test", o.Name)
		}
	}
	if !slices.IsSortedFunc(Options(), func(a, b Keyword) int { return strings.Compare(a.Name, b.Name) }) {
		t.Error("the options are not sorted, so some are not found")
	}
}

func TestBadOptionIsReportedAndTheRestCarriesOn(t *testing.T) {
	for rule, lines := range map[string][]string{
		"syntax": {"bogus", "start x", "class", "oneshot 1", "socket a stream", "onrestart bogus", "onrestart start", "seclabel u:r:a:s0;", "class “a”"},
		"argument": {
			"critical now", "critical window=-1", "enter_namespace pid /n", "file rel r", "file /a/../b r", "file /a x", "ioprio be 8", "ioprio x 1",
			"keycodes 1 1", "keycodes 768", "memcg.swappiness -1", "namespace net", "oom_score_adjust 1001", "priority 20", "reboot_on_failure halt",
			"restart_period -1", "rlimit 16 1 1", "rlimit cpu 2 1", "rlimit cpu x 1", "setenv A=B c", "shutdown now", "socket ../a stream 0", "socket a raw 0",
			"socket a stream+x 0", "socket a stream 0668", "timeout_period 0", "stop_signal STOP", "stop_signal TERM 0", "stop_signal TERM 3601", "stop_signal TERM 5s",
			"console\nstdio_to_kmsg", "stdio_to_kmsg\nconsole", "file /a r\nfile /a w",
			"socket a dgram 0\nsocket a stream 0", "enter_namespace net /a\nenter_namespace net /b", "reboot_on_failure reboot\nreboot_on_failure reboot",
		},
		"unknown-user":       {"user bob", "user -1", "user 4294967295", "socket a stream 0 bob"},
		"unknown-group":      {"group bob", "group system bob", "socket a stream 0 root bob"},
		"unknown-capability": {"capabilities CAP_KILL", "capabilities kill"},
		"unset-property":     {"keycodes ${unset}", "file ${unset} r"},
	} {
		for _, line := range lines {
			l := parse("service s /p\n" + line + "\ndisabled\n")
			if len(l.Problems) != 1 || l.Problems[0].Rule != rule || l.Problems[0].Pos != at(2+strings.Count(line, "\n")) || !l.Services[0].Disabled {
				t.Errorf("%q: want one fault of the rule %s, got %#v", line, rule, l.Problems)
			}
		}
	}
}

func TestAFaultNeverGivesMoreRights(t *testing.T) {
	for line, unsafe := range map[string]bool{
		"user bob": true, "user": true, "user\u00a0shell": true, "group bob": true, "group": true, "seclabel": true, "seclabel u:r:a:s0;": true,
		"group system bob": false, "class": false,
	} {
		equal(t, line, parse("service s /p\n" + line + "\n").Services[0].Unsafe != "", unsafe)
	}
	for line, want := range map[string]uint64{"capabilities KILL BOGUS CHOWN": 1 << 5, "capabilities KILL\u00a0CHOWN": 0} {
		equal(t, line, parse("service s /p\n" + line + "\n").Services[0].Capabilities, &want)
	}
}

func TestBadSectionIsSkippedWhole(t *testing.T) {
	for _, head := range []string{
		"on", "on a b", "on a || b", "on a && b", `on ""`, "on property:a", "on property:=1", "on property:a=1 && property:a=2", "on\u00a0boot",
		"service", "service s", "service a/b /p", "service a..b /p", "service " + strings.Repeat("s", 93) + " /p", `service s "/p`, "import", "import a b",
	} {
		l := parse("service first /p\n" + head + "\n  oneshot\n  start x\non boot\n  start y\n")
		if brief(l.Problems) != "2 syntax" || len(l.Services) != 1 || l.Services[0].Oneshot || len(l.Actions) != 1 || l.Actions[0].Line != 5 {
			t.Errorf("%q: %v, %d services, %d actions", head, l.Problems, len(l.Services), len(l.Actions))
		}
	}
}

func TestMessages(t *testing.T) {
	for text, want := range map[string]string{
		"start x\n": `f:1: "start" is outside any section`,
		"on boot\n start x\nimport /a\n start y\n":    `f:4: "start" is outside any section`,
		"on boot\n oneshot\n":                         "f:2: oneshot is a service option, not a command",
		"on boot\n\n write /a\n":                      "f:3: write takes 2 arguments, not 1",
		"on boot\n start\u00a0x\n":                    "f:2: no-break space (U+00A0)",
		"on boot\n start\xa0x\n":                      "f:2: no-break space (U+00A0)",
		"on boot\n write /a “b”\n":                    "f:2: curly quote “ (U+201C)",
		"on sys.boot_completed=1\n":                   "f:1: \"sys.boot_completed=1\" is taken for an event",
		"service s /p\n seclabel u:r:s:s0;\n":         "f:2: stray ';'",
		"on boot\n exec" + strings.Repeat(" a", 4096): "f:2: more than 4096 words",
	} {
		if problems := parse(text).Problems; len(problems) != 1 || !strings.HasPrefix(problems[0].Error(), want) {
			t.Errorf("%.40q: got %v, want %s", text, problems, want)
		}
	}
}

func TestOverride(t *testing.T) {
	l := parse("service a /1\ninterface aidl i\nservice b /2\nservice a /3\nservice a /4\noverride\ninterface aidl i\nservice c /5\ninterface aidl i\n")
	l.Parse("f", "service b /6\noverride\n", true)
	equal(t, "problems", brief(l.Problems), "4 duplicate-service, 8 duplicate-interface, 1 duplicate-service")
	var got []string
	for _, s := range l.Services {
		got = append(got, s.Name+s.Args[0]+strings.Join(s.Interfaces, ""))
	}
	equal(t, "services", got, []string{"b/2", "a/4aidl/i", "c/5"})
}

func TestVendorTriggers(t *testing.T) {
	l := newLoader(tree.Device())
	l.Property = func(string) string { return "true" }
	l.VendorMayRead = func(name string) bool { return name == "open" }
	const text = "on property:open=1\nstart a\non property:closed=1\nstart b\n"
	l.Parse("f", text, false)
	l.Parse("f", text, true)
	equal(t, "problems", brief(l.Problems), "3 unexported-trigger")
	equal(t, "actions", len(l.Actions), 3)
}

func TestParseExec(t *testing.T) {
	for line, want := range map[string]*Service{
		"/p a":                             {Args: []string{"/p", "a"}},
		"-- /p -- a":                       {Args: []string{"/p", "--", "a"}},
		"- shell -- /p":                    {Args: []string{"/p"}, UID: 2000},
		"u:r:a:s0 system radio inet -- /p": {Args: []string{"/p"}, Seclabel: "u:r:a:s0", UID: 1000, GID: 1001, Groups: []uint32{3003}},
		"- root --":                        nil,
		"- bob -- /p":                      nil,
		"- root root bob -- /p":            nil,
	} {
		got, err := ParseExec(&ids.Table{}, strings.Fields(line))
		if (err != nil) != (want == nil) {
			t.Errorf("%s: %v", line, err)
		} else if want != nil {
			want.Oneshot = true
			equal(t, line, got, want)
		}
	}
}

const sample = "# café 中文\nimport /b.rc\non boot && property:a=1\n    write /f \"a b\"\n    exec - shell -- \\\n        /p\n\nservice s /p -x\n    user shell\n    socket s stream 660\n"

func TestOrdinaryFiles(t *testing.T) {
	inUTF16 := func(order binary.AppendByteOrder) (data []byte) {
		for _, unit := range utf16.Encode([]rune("\ufeff" + strings.ReplaceAll(sample, "\n", "\r\n"))) {
			data = order.AppendUint16(data, unit)
		}
		return data
	}
	want := parse(sample)
	for name, data := range map[string]string{
		"CRLF":             strings.ReplaceAll(sample, "\n", "\r\n"),
		"BOM":              "\ufeff" + sample,
		"UTF-16LE":         string(inUTF16(binary.LittleEndian)),
		"UTF-16BE":         string(inUTF16(binary.BigEndian)),
		"tabs":             strings.ReplaceAll(sample, "    ", "\t"),
		"trailing spaces":  strings.NewReplacer("\\\n", "\\\n", "\n", " \t\n").Replace(sample), // but not after a backslash
		"Latin-1, GBK":     strings.NewReplacer("é", "\xe9", "中文", "\xd6\xd0\xce\xc4").Replace(sample),
		"no final newline": strings.TrimSuffix(sample, "\n"),
	} {
		text, err := source.Decode("f", []byte(data))
		got := parse(text)
		if err != nil || got.Problems != nil {
			t.Errorf("%s: %v %v", name, err, got.Problems)
		}
		equal(t, name, got.Actions, want.Actions)
		equal(t, name, got.Services, want.Services)
	}
}

// Whatever comes before it, a sound section is read the same.
func TestFaultsStayInTheirSection(t *testing.T) {
	vocabulary := strings.Fields("on service import && property:a=1 boot start write exec /p 0 -1 # ${ $a system bob “ stream")
	for _, o := range Options() {
		vocabulary = append(vocabulary, o.Name)
	}
	rapid.Check(t, func(t *rapid.T) {
		var junk string
		for _, words := range rapid.SliceOf(rapid.SliceOfN(rapid.SampledFrom(vocabulary), 0, 5)).Draw(t, "lines") {
			junk += strings.Join(words, " ") + "\n"
		}
		lines := strings.Count(junk, "\n")
		l := parse(junk + "service last /p\n user shell\n")
		checkInvariants(t, l, lines)
		if s := l.Services[len(l.Services)-1]; s.Name != "last" || s.Line != lines+1 || s.UID != 2000 || s.Unsafe != "" {
			t.Fatalf("got %+v", s)
		}
	})
}

// checkInvariants checks what the rest of init relies on.
func checkInvariants(t interface{ Fatalf(string, ...any) }, l *Loader, lastFaultyLine int) {
	for _, p := range l.Problems {
		if p.Line < 1 || p.Line > lastFaultyLine || p.Rule == "" || p.Message == "" {
			t.Fatalf("misplaced or empty: %#v", p)
		}
	}
	var all []Command
	for _, a := range l.Actions {
		if all = slices.AppendSeq(all, a.Commands()); a.Event == "" && a.Conditions == nil || a.Script == "" {
			t.Fatalf("empty action: %+v", a)
		}
	}
	seen := map[string]bool{}
	for _, s := range l.Services {
		if seen[s.Name] || valid.Name(s.Name) != nil || len(s.Args) == 0 || len(s.Classes) == 0 || s.RestartPeriod < 0 || s.Console && s.StdioToKmsg {
			t.Fatalf("bad service: %+v", s)
		}
		seen[s.Name], all = true, slices.AppendSeq(all, s.OnRestart.Commands(s.File))
	}
	for _, c := range all {
		if k, ok := FindCommand(c.Args[0]); !ok || k.CheckCount(len(c.Args)-1) != nil {
			t.Fatalf("bad command: %v", c)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	for line := range optionCases {
		f.Add([]byte("service s /p\n" + line))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := source.Decode("f", data)
		if err != nil {
			return
		}
		l := parse(text)
		checkInvariants(t, l, strings.Count(text, "\n"))
		for _, a := range l.Actions {
			for c := range a.Commands() {
				args, err := ExpandArgs(c.Args, property)
				if err != nil {
					continue
				}
				if s, err := ParseExec(l.IDs, args[1:]); err == nil && len(s.Args) == 0 {
					t.Fatalf("%v has no program", c)
				}
			}
		}
	})
}
