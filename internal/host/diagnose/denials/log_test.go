package denials

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/format/printable"
)

const (
	tail   = ` scontext=u:r:shell:s0 tcontext=u:object_r:device:s0 tclass=chr_file`
	record = `avc:  denied  { write read } for  pid=7 comm="sh" path="/dev/x" dev="tmpfs" ino=3` + tail
	parsed = "shell (sh) { read write } device:chr_file /dev/x"
)

// The property tests are repeatable; -rapid.seed=0 makes them random.
func init() { _ = flag.Set("rapid.seed", "1") }

func read(t interface{ Fatal(...any) }, text string) *Log {
	var l Log
	if err := l.Read("log", strings.NewReader(text)); err != nil {
		t.Fatal(err)
	}
	return &l
}

func summary(l *Log) string {
	var lines []string
	for _, d := range l.Denials {
		lines = append(lines, d.String())
	}
	for _, pos := range l.Cut {
		lines = append(lines, "cut "+pos.String())
	}
	return strings.Join(lines, "\n")
}

func inUTF16(text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		out = binary.LittleEndian.AppendUint16(out, unit)
	}
	return string(out)
}

func quoted(text string) string {
	data, _ := json.Marshal(text)
	return string(data)
}

func TestFormats(t *testing.T) {
	const property = `avc:  denied  { set } for property=a.b pid=9 uid=0 gid=0 scontext=u:r:shell:s0 tcontext=u:object_r:default_prop:s0 tclass=property_service permissive=0`
	for name, c := range map[string]struct{ log, want string }{
		"dmesg":     {"[    4.380000] audit: type=1400 audit(4.3:3): " + record + " permissive=0\n", parsed},
		"old dmesg": {`<5>type=1400 audit(4.380:3): avc: denied { read write } for pid=7 comm="sh" path="/dev/x" dev=tmpfs ino=3` + tail, parsed},
		"logcat":    {"12-21 10:00:00.000   7   7 W sh      : type=1400 audit(0.0:5): " + record + " permissive=1 app=com.x b/123", parsed},
		"threadtime with a year": {"--------- beginning of main\n2025-12-21 10:00:00.000     7     7 W auditd  : type=1400 audit(0.0:5): " + record +
			"\n2025-12-21 10:00:00.001     9     9 I pumpd   : name=other", parsed},
		"padded":              {strings.Replace(record, "device", "dev      ice", 1), parsed},
		"JSON":                {`{"time":"10:00","message":` + quoted(record) + `,"host":"a"}`, parsed},
		"JSON twice":          {`stdout F {"log":` + quoted(`{"msg":`+quoted(record+"\n")+`}`) + `}`, parsed},
		"JSON pretty":         {"[{\n  \"message\": " + strings.NewReplacer("=", `\u003d`, "/", `\/`).Replace(quoted(record)) + ",\n  \"tag\": \"x\"\n}]", parsed},
		"JSON of a whole log": {`[` + strings.Repeat(`{"m":`+quoted(record)+`},`, 999) + `{"m":` + quoted(record+"\n"+record) + `}]`, parsed + ", 1001 times"},
		"logfmt":              {"level=warn msg=" + quoted(record), parsed},
		"CSV":                 {`10:00,"` + strings.ReplaceAll(record, `"`, `""`) + `",x`, parsed},
		"audit.log":           {"type=AVC msg=audit(1.0:3): " + record + "\ntype=SYSCALL msg=audit(1.0:3): arch=40000028", parsed},
		"serial":              {"\x00\x1b[0m# \x1b[31m" + record + "\x1b[0m\r\r\n", parsed},
		"UTF-16":              {inUTF16(record + "\r\n"), parsed},
		"web page":            {strings.NewReplacer(" ", "\u00a0", `="`, "=“", `"`, "”").Replace(record), parsed},
		"CR alone":            {"x\r" + record + "\rmore", parsed},
		"granted":             {strings.Replace(record, "denied", "granted", 1), ""},
		"hex":                 {strings.NewReplacer(`"/dev/x"`, "2F6465762F612062", `"sh"`, "1B5B324A").Replace(record), `shell ("\x1b[2J") { read write } device:chr_file /dev/a b`},
		"not hex":             {strings.Replace(record, `"sh"`, `"2042"`, 1), strings.Replace(parsed, "(sh)", "(2042)", 1)},
		"old ioctl":           {`avc: denied { ioctl } for ioctlcmd=5401` + tail, "shell { ioctl } device:chr_file 0x5401"},
		"repeats":             {"audit(1.0:3): " + record + "\naudit(1.0:4): " + record + "\naudit(1.0:4): " + record, parsed + ", 2 times"},
		"a property's two records": {"init: " + property + "\ntype=1107 audit(1.0:3): pid=1 subj=u:r:init:s0 msg='" + property + "'",
			"shell { set } default_prop:property_service a.b"},
		"two on a line":      {record + " [ 1.0] " + record, parsed + ", 2 times"},
		"path from another":  {record + "\n" + `avc: denied { open } for name="x" dev="tmpfs" ino=3` + tail, parsed + "\nshell { open } device:chr_file /dev/x"},
		"class cut":          {strings.TrimSuffix(record, "ile") + "\n[ 1.0] next", parsed},
		"class cut by noise": {strings.TrimSuffix(record, "ile") + "\nrandom", parsed},
		"class implied":      {`avc: denied { search } for name="d" scontext=u:r:shell:s0 tcontext=u:object_r:device:s0`, "shell { search } device:dir d"},
		"type cut":           {`avc: denied { search } for name="d" scontext=u:r:shell:s0 tcontext=u:object_r:devi`, "cut log:1"},
		"end lost":           {"\n" + record[:60] + "\n" + record, parsed + "\ncut log:2"},
		"beginning lost":     {record[40:], "cut log:1"},
		"forged type":        {strings.Replace(record, "device", "a;allow", 1), "cut log:1"},
	} {
		if diff := cmp.Diff(c.want, summary(read(t, c.log))); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
}

func TestWrappedLines(t *testing.T) {
	for width := 30; width < len(record); width++ {
		var lines []string
		for rest := record + " permissive=0"; rest != ""; rest = rest[min(width, len(rest)):] {
			lines = append(lines, rest[:min(width, len(rest))])
		}
		if got := summary(read(t, strings.Join(lines, "\r\n"))); got != parsed {
			t.Errorf("width %d: %s", width, got)
		}
	}
}

// Wherever a terminal breaks a record, and however it fills the gap, the record is the same.
func TestPaddedLines(t *testing.T) {
	for _, whole := range []string{
		"[ 1.0] type=1400 audit(1.0:3): " + record + " permissive=1",
		`avc:  denied  { execute_no_trans map } for  pid=7 comm="sh" name="x" dev="vda" ino=3 scontext=u:r:app:s0:c1,c2 tcontext=u:object_r:unlabeled:s0 tclass=file permissive=0 trawcon="u:object_r:a:s0"`,
		`avc:  denied  { set } for property=a.b pid=9 uid=0 gid=0 scontext=u:r:shell:s0 tcontext=u:object_r:default_prop:s0 tclass=property_service permissive=0`,
		`avc:  denied  { mount } for pid=9 comm="m" name="/" dev="vda" ino=2 scontext=u:r:shell:s0 tcontext=u:object_r:labeledfs:s0 tclass=filesystem`,
	} {
		want := summary(read(t, whole))
		for at := range len(whole) {
			for _, gap := range []string{"     ", "\n", "   \r\n", "\n\t", "  \n    "} {
				text := whole[:at] + gap + whole[at:]
				if got := summary(read(t, text)); got != want {
					t.Errorf("%q:\n%s", text, got)
				}
			}
		}
	}
}

func TestLostRecordsAreNoticed(t *testing.T) {
	if !read(t, "kauditd_printk_skb: 3 callbacks suppressed").Lossy || read(t, "audit: audit_lost=0").Lossy {
		t.Error("Lossy is wrong")
	}
}

func TestTooManyDenials(t *testing.T) {
	err := new(Log).Read("log", strings.NewReader(strings.Repeat("avc: denied\n", MaxDistinct+2)))
	if err == nil || !strings.Contains(err.Error(), "limit of 100000") {
		t.Errorf("got %v", err)
	}
}

// Whatever a process calls a file, the name cannot add a line to a policy or
// a control character to the terminal.
func TestHostileNamesStayText(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.StringOf(rapid.SampledFrom([]rune("a/ \n\r\x1b`'\"#;(.é\u202e"))).Draw(t, "name")
		field := rapid.SampledFrom([]string{"path", "name"}).Draw(t, "field")
		target := rapid.SampledFrom([]string{"device", "sysfs", "unlabeled", "system_file", "system_data_file"}).Draw(t, "type")
		perm := rapid.SampledFrom([]string{"create", "write", "execute_no_trans", "entrypoint"}).Draw(t, "perm")
		value := strings.ToUpper(hex.EncodeToString([]byte("/sys/" + name)))
		checkInert(t, read(t, fmt.Sprintf("avc: denied { %s } for comm=%s %s=%[2]s scontext=u:r:daemon:s0 tcontext=u:object_r:%[4]s:s0 tclass=file",
			perm, value, field, target)))
	})
}

func checkInert(t interface{ Fatalf(string, ...any) }, l *Log) {
	diagnoses := Diagnose(l, System{})
	for _, g := range diagnoses {
		for _, text := range append(append([]string{g.Cause}, g.Notes...), g.Warnings...) {
			if printable.Quote(text) != text {
				t.Fatalf("unprintable: %q", text)
			}
		}
		for _, fix := range g.Fixes {
			if notSymbol(strings.TrimPrefix(fix.File, PolicyDir+"/")) {
				t.Fatalf("file %q", fix.File)
			}
			for _, line := range fix.Lines {
				if rule, ok := strings.CutPrefix(line, debugOnly); ok {
					line = strings.TrimSuffix(rule, "')")
				}
				if printable.Quote(line) != line || strings.ContainsAny(strings.TrimSuffix(line, ";"), ";`'") {
					t.Fatalf("line %q", line)
				}
			}
		}
	}
	if err := Print(io.Discard, diagnoses); err != nil {
		t.Fatalf("%v", err)
	}
}

func FuzzLog(f *testing.F) {
	f.Add(record + "\n" + record[:70] + "\n" + record[70:])
	for _, c := range causeCases {
		f.Add(denial(c.denial))
	}
	f.Fuzz(func(t *testing.T, text string) {
		var l Log
		if l.Read("log", strings.NewReader(text)) == nil {
			checkInert(t, &l)
		}
	})
}
