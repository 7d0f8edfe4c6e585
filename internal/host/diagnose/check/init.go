package check

import (
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/source"
)

// script is the rc files of a tree.
type script struct {
	commands []command
	services []*rc.Service
	// defined has the services of the boot. Those in unread are in files that nothing imports.
	defined, unread map[string]*rc.Service
	interfaces      map[string]bool
	// open says why services may be defined where they cannot be seen, if they may.
	open string
	// partial says that commands may lie where they cannot be seen.
	partial bool
	exports []string // as NAME=VALUE
}

// command is a line of an action, or of a service's onrestart.
type command struct {
	rc.Command
	vendor, unread bool
}

func (c *checker) rcSettings() rc.Settings {
	s := rc.Settings{Root: c.root, IDs: c.ids, Property: c.property}
	if c.properties != nil {
		s.VendorMayRead = c.vendorMayRead
	}
	if !c.alone {
		if s.Profile = release.Detect(c.root); !c.root.Exists(rc.MainFile(c.root)) {
			s.Profile = s.Profile.Stated() // it may be an overlay
		}
	}
	return s
}

func (c *checker) checkInit() {
	dirs := []string{"/"}
	for _, part := range partitions {
		dirs = append(dirs, part+"/etc/init", part+"/etc/init/hw")
	}
	files := c.list(func(name string) bool { return kindOf(name) == initFile }, dirs...)
	c.guessProperties(files)

	s := newScript()
	boot := rc.NewLoader(c.rcSettings())
	if main := rc.MainFile(c.root); c.root.Exists(main) {
		if boot.LoadBoot(); !c.hasPrograms() {
			s.open = "the tree has no programs, and so may lack their rc files too"
		}
	} else {
		c.note("not checked: the main rc file, %s, which the tree lacks", main)
		s.open, s.partial = "the tree lacks its main rc file", true
		board := "init." + c.property("ro.hardware") + ".rc"
		for _, name := range append([]string{"/" + board, "/vendor/etc/init/hw/" + board}, dirs[1:]...) {
			if path.Base(name) != "hw" && c.root.Exists(name) {
				boot.Load(name)
			}
		}
	}
	c.take(s, boot, false)
	if c.overlay {
		s.open, s.partial = "the board or another overlay may define it", false
	}

	// The rest serve other modes or models, so they may well define one service twice.
	for _, name := range files {
		if file := c.root.Path(name); !slices.Contains(boot.Files, file) {
			c.parseRC(s, file, boot.IsVendor(name), true)
		}
	}
	c.checkScript(s)
	c.checkStarted(s)
}

// checkStarted finds the services that want to start with their class, and never do.
func (c *checker) checkStarted(s *script) {
	classes, named := map[string]bool{}, map[string]bool{}
	for _, cmd := range s.commands {
		last := cmd.Args[len(cmd.Args)-1]
		switch cmd.Args[0] {
		case "class_start":
			classes[last], s.partial = true, s.partial || strings.Contains(last, "$")
		case "start", "restart", "exec_start":
			name, _ := c.expand(last)
			named[name] = true
		case "setprop":
			named[last] = named[last] || strings.HasPrefix(cmd.Args[min(1, len(cmd.Args)-1)], "ctl.")
		}
	}
	if s.partial || len(classes) == 0 {
		return
	}
	started := slices.Sorted(maps.Keys(classes))
	for _, svc := range s.defined {
		if svc.Disabled || named[svc.Name] || svc.Interfaces != nil || svc.Keycodes != nil || slices.ContainsFunc(svc.Classes, func(class string) bool { return classes[class] }) {
			continue
		}
		hasClass := len(svc.Classes) > 0 && !slices.Equal(svc.Classes, []string{"default"})
		if !hasClass && !svc.Vendor && c.isFirmware() {
			continue // Android's own code starts some such by name
		}
		why := "it has no class: add \"class main\""
		if hasClass {
			why = "no class_start names its class " + svc.Classes[0] + c.suggest(svc.Classes[0], func() []string { return started }) + ": correct the class"
		}
		c.Warnf(svc.Pos, "never-started", "nothing starts service '%s', for %s, or add \"disabled\" if it is started on demand", svc.Name, why)
	}
}

func (s *script) serviceNames() (names []string) {
	for _, svc := range s.services {
		names = append(names, svc.Name)
	}
	return names
}

func newScript() *script {
	return &script{defined: map[string]*rc.Service{}, unread: map[string]*rc.Service{}, interfaces: map[string]bool{}}
}

// parseRC adds an rc file to a script, without its imports.
func (c *checker) parseRC(s *script, file string, vendor, unread bool) {
	l := rc.NewLoader(c.rcSettings())
	l.Parse(file, c.read(file), vendor)
	l.Problems = slices.DeleteFunc(l.Problems, func(p source.Problem) bool { return p.Rule == "unset-property" })
	c.take(s, l, unread)
}

// take adds what a loader has read to the script.
func (c *checker) take(s *script, l *rc.Loader, unread bool) {
	for _, p := range l.Problems {
		switch p.Rule {
		case "missing-import":
			p.Message += "; add it, or remove the import"
		case "unset-property":
			p.Message += "; if the boot loader sets it, say so with --prop"
			if !unread {
				s.open, s.partial = "some rc files could not be found", true
			}
		}
		c.Problems = append(c.Problems, p)
	}
	for _, a := range l.Actions {
		for cmd := range a.Commands() {
			s.commands = append(s.commands, command{cmd, a.Vendor, unread})
		}
	}
	for _, svc := range l.Services {
		if s.services = append(s.services, svc); unread {
			s.unread[svc.Name] = svc
		} else {
			s.defined[svc.Name] = svc
		}
		for _, name := range svc.Interfaces {
			s.interfaces[name] = true
		}
		for cmd := range svc.OnRestart.Commands(svc.File) {
			s.commands = append(s.commands, command{cmd, svc.Vendor, unread})
		}
	}
}

func (c *checker) checkScript(s *script) {
	if slices.ContainsFunc(s.commands, func(cmd command) bool { return strings.Contains(cmd.Args[0], "apex_config") }) {
		s.open = "an APEX may define it"
	}
	programs := slices.Clone(s.services)
	unsupported := map[string]bool{}
	ownImage := !c.alone && release.Detect(c.root).Own()
	var mountPoints []string
	for _, cmd := range s.commands {
		if cmd.Args[0] == "mount" && len(cmd.Args) > 3 {
			mountPoints = append(mountPoints, path.Clean(cmd.Args[3]))
		}
	}
	for _, cmd := range s.commands {
		if len(c.Problems) >= maxFindings {
			c.Errorf(cmd.Pos, "limit", "more than %d findings; the commands from here on are not checked", maxFindings)
			break
		}
		problems := checkCommand(c.ids, cmd.Command)
		for _, p := range problems {
			// Once is enough for what only parses.
			if p.Rule != "unsupported" || !unsupported[cmd.Args[0]] {
				c.Problems = append(c.Problems, p)
			}
			unsupported[cmd.Args[0]] = unsupported[cmd.Args[0]] || p.Rule == "unsupported"
		}
		if problems.Err() != nil {
			continue
		}
		if cmd.vendor && ownImage {
			c.checkVendorCommand(cmd, mountPoints)
		}
		switch args := cmd.Args[1:]; cmd.Args[0] {
		case "start", "stop", "restart", "enable", "exec_start":
			c.checkDefined(s, cmd, args[len(args)-1])
		case "interface_start", "interface_stop", "interface_restart":
			if name, known := c.expand(args[0]); known && !s.interfaces[name] {
				c.undefined(s, cmd, "no service has the interface "+name+": add an interface line to the one that serves it")
			}
		case "export":
			s.exports = append(s.exports, args[0]+"="+args[1])
		case "setprop":
			c.checkSetprop(cmd)
		case "exec", "exec_background":
			if svc, err := rc.ParseExec(c.ids, args); err == nil {
				svc.Pos = cmd.Pos
				programs = append(programs, svc)
			}
		case "mount_all", "swapon_all", "umount_all":
			if !c.alone {
				c.checkFstabNamed(cmd)
			}
		}
	}
	c.checkOrder(s)
	if !c.alone {
		c.checkPrograms(s, programs)
	}
}

// checkOrder finds the services that the option after holds back for ever.
func (c *checker) checkOrder(s *script) {
	for _, svc := range s.services {
		for _, name := range svc.After {
			c.checkDefined(s, command{Command: rc.Command{Pos: svc.Pos}, unread: s.defined[svc.Name] != svc}, name)
		}
	}
	var chain []string
	open := map[string]bool{} // false once all that it names has been seen
	var visit func(svc *rc.Service)
	visit = func(svc *rc.Service) {
		if inChain, seen := open[svc.Name]; inChain {
			cycle := strings.Join(chain[slices.Index(chain, svc.Name):], " after ")
			c.Errorf(svc.Pos, "after-cycle", "service '%s' never starts, as it waits for itself: %.500s after %s; remove one of these", svc.Name, cycle, svc.Name)
		} else if !seen {
			open[svc.Name], chain = true, append(chain, svc.Name)
			for _, name := range svc.After {
				if other := s.defined[name]; other != nil {
					visit(other)
				}
			}
			open[svc.Name], chain = false, chain[:len(chain)-1]
		}
	}
	for _, svc := range s.services {
		if s.defined[svc.Name] == svc {
			visit(svc)
		}
	}
}

// expand returns a word as the device will see it, if that is known before boot.
func (c *checker) expand(word string) (string, bool) {
	known := true
	word, err := rc.Expand(word, func(name string) string {
		known = known && valid.ReadOnly(name) && c.values[name] != ""
		return c.values[name]
	})
	return word, known && err == nil
}

func (c *checker) checkDefined(s *script, cmd command, word string) {
	name, known := c.expand(word)
	if !known || s.defined[name] != nil || cmd.unread && s.unread[name] != nil {
		return
	}
	if svc := s.unread[name]; svc != nil {
		c.Warnf(cmd.Pos, "undefined-service", "service '%s' is defined only at %s, which nothing imports: import that file", name, svc.Pos)
		return
	}
	c.undefined(s, cmd, "there is no service '"+name+"': define it, or correct the name"+c.suggest(name, s.serviceNames))
}

func (c *checker) undefined(s *script, cmd command, message string) {
	switch {
	case s.open != "":
		c.Warnf(cmd.Pos, "undefined-service", "%s; this may be no fault, as %s", message, s.open)
	case cmd.unread:
		c.Warnf(cmd.Pos, "undefined-service", "%s", message)
	default:
		c.Errorf(cmd.Pos, "undefined-service", "%s", message)
	}
}

func (c *checker) checkSetprop(cmd command) {
	name, known := c.expand(cmd.Args[1])
	if !known {
		return
	}
	value, known := c.expand(cmd.Args[2])
	if !known {
		value = ""
	}
	if old := c.values[name]; c.checkSet(cmd.Pos, name, value, cmd.vendor) && valid.ReadOnly(name) && known && old != "" && old != value {
		c.Warnf(cmd.Pos, "property-read-only", "%s is already %s when the rc files run, and cannot change: set it in one place only", name, valid.Quote(old))
	}
}
