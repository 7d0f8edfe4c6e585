package image

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

// A declaredService is a service statement in one of the image's rc files.
type declaredService struct {
	name, program string
	file          string // the device path
	override      bool
}

// yieldServices leaves out the rc file of a built-in service if an overlay has
// a service of that name, or its own program at that path: the overlay may be
// older than the built-in service. So each such service has an rc file to itself, with its triggers.
func (b *builder) yieldServices() {
	firstRelease := []string{"auditd", "console", "netcfg", "ueventd", "watchdogd"}
	var builtin, theirs []declaredService
	for _, name := range b.root.Paths() {
		if path.Ext(name) == ".rc" && isBuiltin(b.root[name].Origin) {
			builtin = append(builtin, b.servicesIn(name)...)
		} else if path.Ext(name) == ".rc" {
			theirs = append(theirs, b.servicesIn(name)...)
		}
	}
	for _, own := range builtin {
		shared := slices.ContainsFunc(builtin, func(s declaredService) bool { return s.file == own.file && slices.Contains(firstRelease, s.name) })
		if shared || path.Dir(own.file) != etcDir+"/init" || slices.Contains(b.Remove, own.file) ||
			slices.ContainsFunc(theirs, func(s declaredService) bool { return s.name == own.name && s.override }) {
			continue
		}
		program := b.root[own.program]
		replaced := program != nil && strings.HasSuffix(program.Origin, "bin/"+path.Base(own.program))
		for _, s := range theirs {
			if s.name != own.name && (s.program != own.program || !replaced) {
				continue
			}
			if b.root.Remove(own.file) {
				b.warn("%s has the service %s, so the built-in %s is left out. To change the built-in service instead, give yours its name and the option override",
					b.root[s.file].Origin, s.name, own.file)
			}
		}
	}
}

func isBuiltin(origin string) bool { return strings.HasPrefix(origin, "rootfs/base/") }

// servicesIn reads only as much as that takes. Faults are for seinit check to report.
func (b *builder) servicesIn(file string) (services []declaredService) {
	text, _ := b.text(file)
	within := false
	for _, line := range source.Lines(file, strings.ReplaceAll(text, "\\\n", "")) {
		switch words := source.AppendFields(nil, strings.ReplaceAll(line, `"`, "")); {
		case len(words) >= 3 && words[0] == "service":
			program, _ := b.root.Resolve(path.Dir(words[2]))
			services, within = append(services, declaredService{name: words[1], program: path.Join(program, path.Base(words[2])), file: file}), true
		case len(words) == 0:
		case words[0] == "on", words[0] == "import":
			within = false
		case within && words[0] == "override":
			services[len(services)-1].override = true
		}
	}
	return services
}
