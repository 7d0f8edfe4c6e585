package rc

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unsafe"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/source"
)

// parser reads the sections of one file into its Loader.
type parser struct {
	*Loader
	vendor  bool
	pos     source.Pos
	action  *Action
	service *Service
	skip    bool // in the body of a section whose first line was refused
	imports []Import
}

func (p *parser) parse(file, text string) {
	lex := lexer{text: text, words: p.statementRoom}
	for {
		words, line, err := lex.next()
		if len(words) == 0 {
			break
		}
		p.pos = source.Pos{File: file, Line: line}
		if lex.doubt != "" {
			p.warn(p.pos, "continuation", "%s", lex.doubt)
		}
		if len(words) > MaxWords {
			err = fmt.Errorf("more than %d words in one statement", MaxWords)
		}
		if err != nil {
			p.refuse(words, Fault{"syntax", err})
		} else if err := p.statement(words); err != nil {
			p.refuse(words, err)
		}
	}
	p.endSection()
	clear(lex.words[:cap(lex.words)]) // or they would hold on to the text
	p.statementRoom = lex.words
}

// refuse reports a statement, and keeps what depends on it from going wrong.
func (p *parser) refuse(words []string, err error) {
	p.report(p.pos, err)
	// The keyword may be glued to its argument by a stray character.
	keyword := words[0][:len(words[0])-len(strings.TrimLeft(words[0], "abcdefghijklmnopqrstuvwxyz_"))]
	switch keyword {
	case "on", "service", "import":
		p.endSection()
		p.skip = true
	case "capabilities":
		// Without the line, a service that runs as root would keep them all.
		if s := p.service; s != nil && s.Capabilities == nil {
			s.Capabilities = new(uint64)
		}
	case "group", "user", "seclabel":
		if s := p.service; s != nil && (keyword != "group" || !p.primaryGroupKnown(words, err)) {
			s.Unsafe = fmt.Sprintf("%s: %v", p.pos, err)
		}
	}
}

func (p *parser) primaryGroupKnown(words []string, err error) bool {
	if fault, _ := errors.AsType[Fault](err); fault.Rule != "unknown-group" {
		return false
	}
	_, err = p.IDs.Group(words[1])
	return err == nil
}

func (p *parser) statement(words []string) error {
	if err := p.apex.admit(words[0]); err != nil {
		return err
	}
	switch {
	case words[0] == "on":
		p.endSection()
		return p.beginAction(words[1:])
	case words[0] == "service":
		p.endSection()
		return p.beginService(p.keepWords(words[1:]))
	case words[0] == "import":
		p.endSection()
		return p.addImport(words[1:])
	case p.action != nil:
		return p.command(words)
	case p.service != nil:
		return p.option(words)
	case p.skip:
		return nil
	}
	return faultf("syntax", "%q is outside any section: put it under 'on' or 'service'", words[0])
}

func (p *parser) addImport(args []string) error {
	if err := (Keyword{Name: "import", Min: 1, Max: 1}).CheckCount(len(args)); err != nil {
		return err
	}
	path, err := Expand(args[0], p.Property)
	if err == nil {
		p.imports = append(p.imports, Import{p.pos, p.keep(path)})
	}
	return err
}

func (p *parser) beginAction(words []string) error {
	if n := len(words); n > 0 && n%2 == 0 && words[n-1] == "&&" {
		p.warn(p.pos, "trigger", "nothing follows the last &&, so it is ignored")
		words = words[:n-1]
	}
	if len(words)%2 == 0 {
		return faultf("syntax", "want 'on TRIGGER [&& TRIGGER]...'")
	}
	a := Action{Pos: p.pos, Vendor: p.vendor, Conditions: p.conditionRoom[:0]}
	for i, word := range words {
		condition, isProperty := strings.CutPrefix(word, "property:")
		name, value, hasValue := strings.Cut(condition, "=")
		switch {
		case i%2 == 1:
			if word != "&&" {
				return faultf("syntax", "triggers are joined by &&, not by %q", word)
			}
		case !isProperty && (word == "" || word == "&&"):
			return faultf("syntax", "a trigger is missing")
		case !isProperty && a.Event != "":
			return faultf("syntax", "an action has at most one event, not both %q and %q", a.Event, word)
		case !isProperty:
			a.Event = p.keep(word)
		case !hasValue || name == "":
			return faultf("syntax", "want property:NAME=VALUE, not %q", word)
		case slices.ContainsFunc(a.Conditions, func(c Condition) bool { return c.Name == name }):
			return faultf("syntax", "the property %s is in the trigger twice", name)
		case p.vendor && !p.vendorMayWatch(name):
			return faultf("unexported-trigger", "a vendor file cannot be triggered by %s, which vendor_init may not read", name)
		default:
			a.Conditions = append(a.Conditions, Condition{p.keep(name), p.keep(value)})
		}
	}
	// Releases before Android 11 take any word for an event.
	if p.Profile.Has(release.StrictSyntax) && strings.Trim(a.Event, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-") != "" {
		return faultf("syntax", "since Android 11 an event has only letters, digits, _ and -, unlike %q: write a condition as property:NAME=VALUE", a.Event)
	}
	if strings.ContainsAny(a.Event, "=:;&") {
		p.warn(p.pos, "trigger", "%q is taken for an event, and is unlikely ever to happen: write a condition as property:NAME=VALUE, with spaces around &&", a.Event)
	}
	p.conditionRoom = a.Conditions
	p.action = &carve(&p.actions, Action{Pos: a.Pos, Event: a.Event, Conditions: carve(&p.conditions, a.Conditions...), Vendor: a.Vendor})[0]
	return nil
}

// command adds to the script of the section.
func (p *parser) command(words []string) error {
	keyword, ok := FindCommand(words[0])
	if !ok {
		if p.service == nil && p.isOption(words[0]) {
			return faultf("syntax", "%s is a service option, not a command", words[0])
		}
		return faultf("syntax", "unknown command %q", words[0])
	}
	words = p.dropExtra(words)
	if err := cmp.Or(p.checkRelease(words), keyword.CheckCount(len(words)-1), p.checkDollars(words[1:])); err != nil {
		return err
	}
	p.script = appendCommand(p.script, p.pos.Line, words)
	return nil
}

var defaultClasses = []string{"default"}

func (p *parser) beginService(words []string) error {
	const maxName = 92 // a name has to fit the value of ctl.start
	if len(words) < 2 {
		return faultf("syntax", "want 'service NAME PROGRAM [ARG...]'")
	}
	// A service lends its name to the property init.svc.NAME.
	if valid.Name(words[0]) != nil || len(words[0]) > maxName {
		return faultf("syntax", "%q is not a service name: use at most %d letters, digits and _-.@:", words[0], maxName)
	}
	// Android has moved these two out of the ramdisk, and redirects old files.
	if old := words[1]; (old == "/sbin/watchdogd" || old == "/charger") && !p.Root.Exists(old) {
		words[1] = "/system/bin" + strings.TrimPrefix(old, "/sbin")
	}
	p.service = &Service{
		Pos: p.pos, Name: words[0], Args: words[1:], Vendor: p.vendor,
		Classes: defaultClasses, RestartPeriod: DefaultRestartPeriod,
	}
	return nil
}

// unkeptWords lists common options that leave none of their words in a Service.
var unkeptWords = []string{"capabilities", "group", "interface", "ioprio", "onrestart", "priority", "rlimit", "user"}

func (p *parser) option(words []string) error {
	o := findOption(words[0])
	if o == nil {
		if _, ok := FindCommand(words[0]); ok {
			return faultf("syntax", "%s is a command, not a service option: put it under 'on', or after onrestart", words[0])
		}
		return faultf("syntax", "unknown service option %q", words[0])
	}
	words = p.dropExtra(words)
	if err := cmp.Or(p.checkRelease(words), o.CheckCount(len(words)-1)); err != nil {
		return err
	}
	if o.Name == "task_profiles" && !p.Profile.Has(release.TaskProfilesAddUp) {
		p.service.TaskProfiles = nil // the last line counts
	}
	if o.parse != nil {
		if !slices.Contains(unkeptWords, o.Name) {
			return o.parse(p, p.service, p.keepWords(words[1:]))
		}
		return o.parse(p, p.service, words[1:])
	}
	if !slices.Contains(p.reported, o.Name) {
		p.reported = append(p.reported, o.Name)
		p.Problems.Warnf(p.pos, "unsupported", "%s is unsupported (%s), and ignored here and elsewhere", o.Name, o.Unsupported)
	}
	return nil
}

func (p *parser) endSection() {
	script := Script(p.keep(unsafe.String(unsafe.SliceData(p.script), len(p.script))))
	p.script = p.script[:0]
	if a := p.action; a != nil && script != "" {
		a.Script = script
		p.Actions = append(p.Actions, a)
	}
	if s := p.service; s != nil {
		s.OnRestart = script
		p.report(s.Pos, p.define(s))
	}
	p.action, p.service, p.skip = nil, nil, false
}

// define adds a service, or puts it in the place of the one it overrides.
func (l *Loader) define(s *Service) error {
	old := l.byName[s.Name]
	switch l.definitions++; {
	case l.definitions > MaxServices:
		return faultf("limit", "service '%s' is ignored: the limit is %d services", s.Name, MaxServices)
	case l.Profile.Has(release.StrictSyntax) && s.Critical != nil && s.Oneshot:
		return faultf("syntax", "service '%s' is ignored: since Android 11 it cannot be both critical and oneshot", s.Name)
	case old == nil:
	case !s.Override:
		return faultf("duplicate-service", "service '%s' is already defined at %s, so this one is ignored: rename it or add 'override'", s.Name, old.Pos)
	case l.apex != nil && !old.Updatable:
		return faultf("duplicate-service", "an APEX cannot override service '%s' at %s, which is not updatable", s.Name, old.Pos)
	case s.Vendor != old.Vendor && l.Profile.Has(release.OverrideBoundary):
		return faultf("duplicate-service", "service '%s' cannot override the one at %s across the vendor boundary", s.Name, old.Pos)
	default:
		l.Services = slices.DeleteFunc(l.Services, func(o *Service) bool { return o == old })
	}
	s.Interfaces = slices.DeleteFunc(s.Interfaces, func(name string) bool {
		if owner := l.byInterface[name]; owner == s {
			return true // Android lets a service name an interface twice
		} else if owner != nil && !s.Override {
			l.report(s.Pos, faultf("duplicate-interface", "the interface %s already belongs to service '%s' at %s", name, owner.Name, owner.Pos))
			return true
		}
		l.byInterface[name] = s
		return false
	})
	l.byName[s.Name] = s
	l.Services = append(l.Services, s)
	return nil
}
