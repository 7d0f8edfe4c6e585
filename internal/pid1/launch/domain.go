package launch

import (
	"fmt"
	"path"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/pkg/selinux"
)

// PolicyChanged drops what was learnt from the last policy.
func (l *Launcher) PolicyChanged() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.processClass = 0
}

// domain returns the context that a service will run in.
func (l *Launcher) domain(def *rc.Service) (string, error) {
	program := def.Args[0]
	if l.Context == "" {
		return "", nil
	}
	if def.Seclabel != "" {
		return def.Seclabel, nil
	}
	fileLabel, err := selinux.TargetLabel(program)
	if err != nil {
		return "", err
	}
	class, err := l.class()
	if err != nil {
		return "", err
	}
	domain, err := selinux.ComputeCreate(l.Context, fileLabel, class)
	if err != nil {
		return "", fmt.Errorf("cannot compute the domain for %s (%s): %w", program, fileLabel, err)
	}
	if domain == l.Context {
		return "", noTransition(def, fileLabel)
	}
	return domain, nil
}

func (l *Launcher) class() (_ uint16, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.processClass == 0 {
		l.processClass, err = selinux.Class("process")
	}
	return l.processClass, err
}

// noTransition says which lines would give a program a domain.
func noTransition(def *rc.Service, fileLabel string) error {
	program := def.Args[0]
	file, what := program, program
	if target, err := filepath.EvalSymlinks(program); err == nil && target != program {
		file, what = target, program+", a link to "+target+","
	}
	head := fmt.Sprintf("%s is labelled %s, which has no domain transition from init", what, fileLabel)
	domain, isProgram := strings.CutSuffix(selinux.Type(fileLabel), "_exec")
	switch {
	case isProgram && (strings.HasSuffix(domain, "shell") || strings.HasSuffix(domain, "toolbox")):
		return fmt.Errorf("%s. Many programs share that label, so name the domain in the rc file: `seclabel u:r:DOMAIN:s0`", head)
	case isProgram:
		return fmt.Errorf("%s. Add to %s.te: `init_daemon_domain(%s)`", head, domain, domain)
	}
	domain = strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' {
			return r
		}
		return '_'
	}, strings.ToLower(path.Base(file)))
	partition := "system_file_type"
	if strings.HasPrefix(file, "/vendor/") || strings.HasPrefix(file, "/odm/") {
		partition = "vendor_file_type"
	}
	return fmt.Errorf("%[1]s. Add to file_contexts: `%[2]s u:object_r:%[3]s_exec:s0`, and to %[3]s.te: "+
		"`type %[3]s, domain;` `type %[3]s_exec, exec_type, %[4]s, file_type;` `init_daemon_domain(%[3]s)`",
		head, quoteMeta(file), domain, partition)
}

// quoteMeta spares PID 1 the regexp package.
func quoteMeta(name string) string {
	var out strings.Builder
	for _, r := range name {
		if strings.ContainsRune(`\.+*?()|[]{}^$`, r) {
			out.WriteByte('\\')
		}
		out.WriteRune(r)
	}
	return out.String()
}
