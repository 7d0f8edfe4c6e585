package devsync

import (
	"bytes"
	"debug/elf"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// bootOnly lists the services that are never restarted: they carry the connection,
// or did their work at boot.
var bootOnly = []string{"adbd", "netcfg", "ueventd"}

// readAtBoot reports whether a file counts only when init, ueventd or the kernel first meets it.
func readAtBoot(name string) bool {
	base := path.Base(name)
	switch {
	case name == "/system/bin/init", isModule(name), strings.Contains(name, "/firmware/"), strings.Contains(name, "/etc/init/"):
		return true
	case strings.HasPrefix(base, "fstab"), strings.HasPrefix(base, "ueventd"), path.Ext(base) == ".prop", base == "prop.default":
		return true
	}
	return path.Dir(name) == "/" && path.Ext(base) == ".rc" || path.Base(path.Dir(name)) == "etc" &&
		slices.Contains([]string{"cgroups.json", "task_profiles.json", "passwd", "group"}, base)
}

// judge finds the services to restart, and the files that wait for a reboot. The
// policies are nil unless they differ.
func (p *plan) judge(services []servicelist.Service, oldPolicy, newPolicy []byte, asked []string) error {
	var live []string // the files that a running service may use
	for _, name := range p.changed() {
		switch n := p.files[name]; {
		case isPolicyFile(name), n != nil && n.Type() == syscall.S_IFDIR, name == adb.KeysFile:
		case readAtBoot(name):
			p.wait(name)
		default:
			live = append(live, name)
		}
	}
	rightsChanged, err := compareRights(oldPolicy, newPolicy)
	if err != nil {
		return err
	}
	definitions := definitionsOf(p.files)
	claimed := map[string]bool{}
	for _, svc := range services {
		var used []string
		console := false
		for _, def := range definitions[svc.Name] {
			console = console || def.Console
			used = append(used, usedBy(p.files, def, live, slices.Contains(bootOnly, svc.Name))...)
		}
		for _, name := range used {
			claimed[name] = true
		}
		failing := svc.State == "restarting" || svc.FailedToStart()
		affected := len(used) > 0 || newPolicy != nil && (failing || rightsChanged(svc.Domain))
		switch {
		case slices.Contains(asked, svc.Name):
			p.restart = append(p.restart, svc.Name)
		case !affected, console: // somebody may be typing there
		case slices.Contains(bootOnly, svc.Name):
			if svc.PID != 0 {
				p.wait(used...)
			}
		case svc.PID != 0 || failing:
			p.restart = append(p.restart, svc.Name)
		case len(used) > 0:
			p.notes = append(p.notes, fmt.Sprintf("%s is not running, and was left so; --restart %[1]s starts it", svc.Name))
		}
	}
	for _, name := range live {
		if n := p.files[name]; !claimed[name] && n != nil && n.Mode&0o111 == 0 {
			p.notes = append(p.notes, fmt.Sprintf("no service is known to read %s; --restart NAME restarts one that does", printable.Quote(name)))
		}
	}
	return nil
}

func (p *plan) wait(names ...string) {
	p.next.Waiting = slices.Compact(slices.Sorted(slices.Values(slices.Concat(p.next.Waiting, names))))
}

// compareRights returns the test of whether a domain's rules have changed. New
// rules hold at once, but a daemon may have given up on what it was denied. The
// platform's own domains are left out, as they gain a rule for each new type.
func compareRights(oldPolicy, newPolicy []byte) (func(domain string) bool, error) {
	if newPolicy == nil {
		return nil, nil
	}
	before, err := binpolicy.Parse(oldPolicy)
	if err != nil {
		return nil, fmt.Errorf("the device's policy: %w", err)
	}
	after, err := binpolicy.Parse(newPolicy)
	return func(domain string) bool {
		if strings.Contains(domain, ":") {
			domain = binpolicy.TypeOf(domain)
		}
		return !after.Is(domain, "coredomain") && !slices.Equal(before.Rights(domain), after.Rights(domain))
	}, err
}

// definitionsOf returns every definition of each service, whichever a boot would take.
func definitionsOf(files fstree.Tree) map[string][]*rc.Service {
	all := map[string][]*rc.Service{}
	for _, name := range files.Select(func(name string) bool { return path.Ext(name) == ".rc" || strings.Contains(name, "/etc/init/") }) {
		text, _ := files.Text(name) // faults are for seinit check to report
		l := rc.NewLoader(rc.Settings{IDs: &ids.Table{}, Property: func(string) string { return "" }})
		l.Parse(name, text, false)
		for _, svc := range l.Services {
			all[svc.Name] = append(all[svc.Name], svc)
		}
	}
	return all
}

// usedBy returns those of the changed files that a service runs, links, or is
// likely to read: those whose path stands in its definition or in a file that it
// starts from, and those that are named after it.
func usedBy(files fstree.Tree, svc *rc.Service, changed []string, onlyCode bool) (used []string) {
	if len(changed) == 0 || len(svc.Args) == 0 {
		return nil
	}
	words := slices.Concat(svc.Args, svc.Env)
	for _, f := range svc.Files {
		words = append(words, f.Path)
	}
	definition := strings.Join(words, " ")
	u := usage{files: files, seen: map[string]bool{}, read: map[string]bool{}, texts: [][]byte{[]byte(definition)}}
	for _, word := range strings.FieldsFunc(definition, func(r rune) bool { return strings.ContainsRune(" \t\n=;,:<>|&\"'", r) }) {
		u.add(word)
	}
	for _, name := range changed {
		if u.seen[name] || !onlyCode && (u.mentions(name) || namedAfter(name, svc.Name, path.Base(svc.Args[0]))) {
			used = append(used, name)
		}
	}
	return used
}

// usage is the files that a service starts from.
type usage struct {
	files fstree.Tree
	seen  map[string]bool // those files, and the links that lead to them
	read  map[string]bool
	texts [][]byte
}

func (u *usage) add(name string) {
	if !path.IsAbs(name) {
		return
	}
	dir, _ := u.files.Resolve(path.Dir(name))
	u.seen[path.Join(dir, path.Base(name))] = true // it may be a link that has changed
	name, _ = u.files.Resolve(name)
	n := u.files[name]
	if n == nil || n.Type() != syscall.S_IFREG || u.read[name] {
		return
	}
	u.seen[name], u.read[name] = true, true
	data, _ := n.Bytes() // it has just been read for its hash
	u.texts = append(u.texts, data)
	if rest, ok := bytes.CutPrefix(data, []byte("#!")); ok {
		line, _, _ := bytes.Cut(rest, []byte("\n"))
		for _, word := range strings.Fields(string(line)) {
			u.add(word)
		}
	} else if object, err := elf.NewFile(bytes.NewReader(data)); err == nil {
		libraries, _ := object.ImportedLibraries()
		for other := range u.files {
			if slices.Contains(libraries, path.Base(other)) {
				u.add(other)
			}
		}
	}
}

// mentions also looks for the folders that hold a file, but not for those that all share.
func (u *usage) mentions(name string) bool {
	for ; name != "/"; name = path.Dir(name) {
		spelling := name
		if strings.HasPrefix(name, "/system/etc/") {
			spelling = strings.TrimPrefix(name, "/system") // by the link /etc, or not
		}
		if slices.ContainsFunc(u.texts, func(text []byte) bool { return bytes.Contains(text, []byte(spelling)) }) {
			return true
		}
		if strings.Count(path.Dir(name), "/") <= 2 {
			break
		}
	}
	return false
}

// namedAfter matches /vendor/etc/NAME.conf and /vendor/etc/NAME/anything.
func namedAfter(file string, names ...string) bool {
	return slices.ContainsFunc(strings.Split(file, "/")[1:], func(element string) bool {
		stem, _, _ := strings.Cut(element, ".")
		return slices.Contains(names, element) || slices.Contains(names, stem)
	})
}
