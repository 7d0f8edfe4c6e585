package ueventdrc

import (
	"errors"
	"fmt"
	"math"
	"path"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/pkg/source"
)

// Parse reads the decoded text of one file, which messages call name. It does not follow imports.
func Parse(name, text string, users *ids.Table) (*Config, source.Problems) {
	p := parser{Config: &Config{}, users: users}
	p.parse(name, text)
	return p.Config, p.problems
}

type parser struct {
	*Config
	users    *ids.Table
	problems source.Problems
	mtd      func(name string) (number string) // of a flash partition, or ""; may be nil

	pos     source.Pos
	imports []importLine
	section section
}

type importLine struct {
	source.Pos
	path string
}

// A section is open while names is set. One that was refused takes its lines in vain.
type section struct {
	names map[string]Naming
	name  string
}

// parse returns the file's imports.
func (p *parser) parse(name, text string) []importLine {
	p.imports, p.section = nil, section{}
	for s := range rc.Statements(text) {
		p.pos = source.Pos{File: name, Line: s.Line}
		err := s.Err
		if err == nil {
			err = p.statement(s.Words[0], s.Words[1:])
		}
		if fault, ok := errors.AsType[rc.Fault](err); ok {
			p.problems.Errorf(p.pos, fault.Rule, "%v", err)
		} else if err != nil {
			p.problems.Errorf(p.pos, "syntax", "%v", err)
		}
	}
	return p.imports
}

func (p *parser) statement(word string, args []string) error {
	if word == "devname" || word == "dirname" {
		return p.naming(word, args)
	}
	p.section = section{}
	switch {
	case strings.HasPrefix(word, "/dev/"):
		return p.devRule(word, args)
	case strings.HasPrefix(word, "/sys/"):
		return p.sysRule(word, args)
	case strings.HasPrefix(word, "mtd@"):
		return p.mtdRule(word, args)
	}
	switch word {
	case "subsystem":
		return p.open(word, &p.Subsystems, args)
	case "driver":
		return p.open(word, &p.Drivers, args)
	case "import":
		if len(args) != 1 {
			return errors.New("write import PATH")
		}
		p.imports = append(p.imports, importLine{p.pos, args[0]})
	case "firmware_directories":
		if len(args) == 0 {
			return errors.New("write firmware_directories FOLDER [FOLDER...]")
		}
		p.FirmwareDirs = append(p.FirmwareDirs, args...)
	case "external_firmware_handler":
		return p.firmwareHandler(args)
	case "uevent_socket_rcvbuf_size":
		return p.bufferSize(args)
	case "modalias_handling":
		return enable(&p.Modalias, word, args)
	case "parallel_restorecon":
		return enable(&p.ParallelRestorecon, word, args)
	case "parallel_restorecon_dir":
		if len(args) != 1 || !path.IsAbs(args[0]) {
			return errors.New("write parallel_restorecon_dir /FOLDER")
		}
		p.ParallelDirs = append(p.ParallelDirs, path.Clean(args[0]))
	default:
		return fmt.Errorf("%.200q is neither a keyword of ueventd.rc nor a path in /dev or /sys", word)
	}
	return nil
}

func (p *parser) devRule(pattern string, args []string) error {
	r, err := p.rule(pattern, args, "/dev/PATH")
	if err == nil {
		p.Dev = append(p.Dev, r)
	}
	return err
}

func (p *parser) sysRule(pattern string, args []string) error {
	r, err := p.rule(pattern, args[min(1, len(args)):], "/sys/PATH ATTRIBUTE")
	if err == nil {
		r.Attribute = args[0]
		p.addSys(r)
	}
	return err
}

// mtdRule drops the rule for a partition that the device lacks, as Android 7 and older did.
func (p *parser) mtdRule(word string, args []string) error {
	r, err := p.rule(word, args, "mtd@PARTITION")
	if err == nil && p.mtd != nil {
		if number := p.mtd(strings.TrimPrefix(word, "mtd@")); number != "" {
			r.Pattern.Text = "/dev/mtd/mtd" + number
			p.Dev = append(p.Dev, r)
		}
	}
	return err
}

func (p *parser) rule(pattern string, args []string, form string) (Rule, error) {
	r := Rule{Pos: p.pos, Pattern: Pattern{Text: pattern, CrossSlashes: len(args) == 4}}
	if len(args) != 3 && len(args) != 4 {
		return r, fmt.Errorf("write %s MODE USER GROUP [no_fnm_pathname]", form)
	}
	if len(pattern) > maxPattern {
		return r, fmt.Errorf("the path is longer than the limit of %d bytes", maxPattern)
	}
	mode, err := strconv.ParseUint(args[0], 8, 12)
	if err != nil {
		return r, fmt.Errorf("%.200q is not an octal mode such as 0660: write %s MODE USER GROUP", args[0], form)
	}
	if len(args) == 4 && args[3] != "no_fnm_pathname" {
		return r, fmt.Errorf("%.200q after the group: only no_fnm_pathname may stand there", args[3])
	}
	r.Mode = uint32(mode)
	r.UID, r.GID, err = p.owner(args[1], args[2])
	return r, err
}

func (p *parser) owner(user, group string) (uid, gid uint32, err error) {
	if strings.Contains(group, ";") {
		return 0, 0, fmt.Errorf("stray ';' in %.200q: a line ends without one", group)
	}
	if uid, err = p.users.User(user); err != nil {
		return 0, 0, rc.Fault{Rule: "unknown-user", Err: err}
	}
	if gid, err = p.users.Group(group); err != nil {
		return 0, 0, rc.Fault{Rule: "unknown-group", Err: err}
	}
	return uid, gid, nil
}

func (p *parser) open(kind string, names *map[string]Naming, args []string) error {
	p.section = section{names: map[string]Naming{}}
	if len(args) != 1 {
		return fmt.Errorf("write %s NAME", kind)
	}
	if first, ok := (*names)[args[0]]; ok {
		p.problems.Errorf(p.pos, "duplicate", "%s %.200s is ignored: it is already defined at %s", kind, args[0], first.Pos)
		return nil
	}
	if *names == nil {
		*names = map[string]Naming{}
	}
	p.section = section{*names, args[0]}
	p.section.names[args[0]] = Naming{Pos: p.pos, Dir: "/dev"}
	return nil
}

func (p *parser) naming(word string, args []string) error {
	if p.section.names == nil {
		return fmt.Errorf("%s belongs in a subsystem or driver section", word)
	}
	n, arg := p.section.names[p.section.name], ""
	if len(args) == 1 {
		arg = args[0]
	}
	switch {
	case word == "dirname" && path.IsAbs(arg):
		n.Dir = path.Clean(arg)
	case word == "dirname":
		return errors.New("write dirname /FOLDER")
	case arg == "uevent_devname":
		n.From = FromDevName
	case arg == "uevent_devpath":
		n.From = FromDevPath
	case arg == "sys_name":
		n.From = FromSysName
	default:
		return errors.New("write devname uevent_devname, uevent_devpath or sys_name")
	}
	p.section.names[p.section.name] = n
	return nil
}

func (p *parser) firmwareHandler(args []string) error {
	if len(args) != 3 && len(args) != 4 {
		return errors.New("write external_firmware_handler DEVPATH USER [GROUP] PROGRAM")
	}
	if len(p.FirmwareHandlers) == maxHandlers {
		return fmt.Errorf("more than the limit of %d firmware handlers", maxHandlers)
	}
	for _, first := range p.FirmwareHandlers {
		if first.DevPath.Text == args[0] {
			p.problems.Errorf(p.pos, "duplicate", "the handler is ignored: %.200s already has one at %s", args[0], first.Pos)
			return nil
		}
	}
	group := "root"
	if len(args) == 4 {
		group = args[2]
	}
	uid, gid, err := p.owner(args[1], group)
	if err == nil {
		p.FirmwareHandlers = append(p.FirmwareHandlers, FirmwareHandler{
			p.pos, Pattern{Text: args[0], CrossSlashes: true}, args[len(args)-1], uid, gid,
		})
	}
	return err
}

func (p *parser) bufferSize(args []string) error {
	if len(args) != 1 || args[0] == "" {
		return errors.New("write uevent_socket_rcvbuf_size SIZE, such as 16M")
	}
	digits, base, shift := strings.ToLower(args[0]), 10, 0
	if rest, ok := strings.CutPrefix(digits, "0x"); ok && rest != "" {
		digits, base = rest, 16
	}
	if unit := strings.IndexByte("bkmg", digits[len(digits)-1]); unit > 0 || unit == 0 && base == 10 {
		digits, shift = digits[:len(digits)-1], 10*unit
	}
	n, err := strconv.ParseUint(digits, base, 31)
	if err != nil || n<<shift > math.MaxInt32 {
		return fmt.Errorf("%.200q is not a size below 2G, such as 16M", args[0])
	}
	p.SocketBuffer = int(n << shift)
	return nil
}

func enable(on *bool, word string, args []string) error {
	if len(args) != 1 || args[0] != "enabled" && args[0] != "disabled" {
		return fmt.Errorf("write %s enabled or disabled", word)
	}
	*on = args[0] == "enabled"
	return nil
}
