// Package compliance holds a running system to what Android's compatibility suite
// demands of SELinux.
package compliance

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/diagnose/check"
	"github.com/seinit/seinit/internal/host/protections"
	"github.com/seinit/seinit/internal/instrument/survey"
	"github.com/seinit/seinit/pkg/selinux"
)

// Facts are what was seen of one boot.
type Facts struct {
	*survey.Survey
	Policy *binpolicy.Policy // as the kernel has it
	// Domains has, by service, the domain that its seclabel or its program's label leads to.
	Domains map[string]string
	Denials []string
}

// Result is the outcome of one check.
type Result struct {
	Name   string   `json:"check"`
	Passed bool     `json:"passed"`
	Faults []string `json:"faults"`
}

// Judge makes every check.
func Judge(f *Facts) (results []Result) {
	for _, c := range []struct {
		name   string
		faults func() []string
	}{
		{"enforcing", f.enforcing},
		{"no-permissive-domain", f.permissiveDomains},
		{"init-domain", f.initDomain},
		{"kernel-domain", f.kernelDomain},
		{"service-domains", f.serviceDomains},
		{"no-unlabeled-file", f.unlabeledFiles},
		{"no-generic-device", f.genericDevices},
		{"file-labels", f.fileLabels},
		{"protections", f.protections},
		{"no-denials", func() []string { return f.Denials }},
	} {
		faults := append([]string{}, c.faults()...)
		results = append(results, Result{c.name, len(faults) == 0, faults})
	}
	return results
}

// Print writes a line for each check, and under it the first of its faults.
func Print(w io.Writer, results []Result) error {
	const shown = 20
	var b strings.Builder
	for _, r := range results {
		fmt.Fprintf(&b, "%-4s %s\n", map[bool]string{true: "ok", false: "FAIL"}[r.Passed], r.Name)
		for _, fault := range r.Faults[:min(len(r.Faults), shown)] {
			fmt.Fprintf(&b, "       %s\n", check.OneLine(fault))
		}
		if more := len(r.Faults) - shown; more > 0 {
			fmt.Fprintf(&b, "       and %d more, which --json lists\n", more)
		}
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func (f *Facts) enforcing() []string {
	if f.Enforcing {
		return nil
	}
	return []string{"the system is permissive: boot without androidboot.selinux, and remove any setenforce"}
}

func (f *Facts) permissiveDomains() (faults []string) {
	for _, domain := range f.Policy.Permissive() {
		faults = append(faults, fmt.Sprintf("%[1]s is permissive: remove \"permissive %[1]s;\"", domain))
	}
	return faults
}

// protections gives one example for each domain and protection.
func (f *Facts) protections() (faults []string) {
	for _, b := range slices.CompactFunc(protections.Breaches(f.Policy), func(a, b protections.Breach) bool {
		return a.Protection == b.Protection && a.Source == b.Source
	}) {
		faults = append(faults, b.String())
	}
	return faults
}

func (f *Facts) initDomain() (faults []string) {
	if !slices.ContainsFunc(f.Processes, func(p survey.Process) bool { return p.PID == 1 && selinux.Type(p.Context) == "init" }) {
		faults = append(faults, "PID 1 is not in the init domain")
	}
	for _, p := range f.Processes {
		if p.PID != 1 && selinux.Type(p.Context) == "init" {
			faults = append(faults, fmt.Sprintf("%s (pid %d) runs as init: give it a domain of its own", p.Name, p.PID))
		}
	}
	return faults
}

func (f *Facts) kernelDomain() (faults []string) {
	for _, p := range f.Processes {
		if !p.KernelThread && selinux.Type(p.Context) == "kernel" {
			faults = append(faults, fmt.Sprintf("%s (pid %d) is a user process in the kernel domain: start it from an rc file, in a domain of its own", p.Name, p.PID))
		}
	}
	return faults
}

func (f *Facts) serviceDomains() (faults []string) {
	for _, s := range f.Services {
		i := slices.IndexFunc(f.Processes, func(p survey.Process) bool { return p.PID == s.PID })
		switch want := f.Domains[s.Name]; {
		case s.FailedToStart():
			faults = append(faults, s.Name+" "+s.Last)
		case i < 0: // it has done its work
		case strings.HasPrefix(s.Name, "exec "): // a command's program, which no rc file names
		case selinux.Type(f.Processes[i].Context) != want:
			faults = append(faults, fmt.Sprintf("%s runs as %s, but its rc file and file_contexts lead to %s",
				s.Name, selinux.Type(f.Processes[i].Context), cmp.Or(want, "no domain")))
		}
	}
	return faults
}

func (f *Facts) unlabeledFiles() (faults []string) {
	for _, file := range f.Files {
		if selinux.Type(file.Label) == "unlabeled" {
			faults = append(faults, file.Path+" is unlabeled: run restorecon on it, or mount its file system with context=")
		}
	}
	return faults
}

func (f *Facts) genericDevices() (faults []string) {
	for _, file := range f.Files {
		if selinux.Type(file.Label) == "device" && (file.Class == "chr_file" || file.Class == "blk_file") {
			faults = append(faults, file.Path+" has the generic label device: give it a type of its own in file_contexts")
		}
	}
	return faults
}

func (f *Facts) fileLabels() (faults []string) {
	for _, file := range f.Files {
		if file.Want != "" && file.Label != file.Want && selinux.Type(file.Label) != "unlabeled" && !f.byTransition(file) {
			faults = append(faults, fmt.Sprintf("%s is %s, but file_contexts says %s", file.Path, file.Label, file.Want))
		}
	}
	for _, failure := range f.Unread {
		faults = append(faults, "not examined: "+failure)
	}
	return faults
}

// byTransition reports whether the policy itself gives a new file this label,
// where file_contexts has only that of the folder.
func (f *Facts) byTransition(file survey.File) bool {
	name := file.Path[strings.LastIndex(file.Path, "/")+1:]
	return file.Want == file.Parent && slices.ContainsFunc(f.Policy.Members("domain"), func(domain string) bool {
		typ, ok := f.Policy.Transition(domain, selinux.Type(file.Parent), file.Class, name)
		return ok && typ == selinux.Type(file.Label)
	})
}
