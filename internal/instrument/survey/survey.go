// Package survey gathers, on a running system, the facts that an audit judges,
// and carries them to the host as lines of text.
package survey

import (
	"errors"
	"fmt"
	"io"
	"strings"
)

// Survey is the state of a system.
type Survey struct {
	Enforcing bool
	Processes []Process
	Services  []Service
	// Examined counts all files. Files holds only the doubtful ones: those that
	// are unlabeled, are generic nodes, or differ from file_contexts.
	Examined int
	Files    []File
	// Unread says what could not be examined, and why.
	Unread []string
}

// Process is a process or a kernel thread.
type Process struct {
	PID          int
	KernelThread bool
	Context      string
	Name         string
}

// Service is a service, as init reports it.
type Service struct {
	Name string
	PID  int    // 0 if it is not running
	Last string // why it last exited or failed to start
}

// File is a file with its label.
type File struct {
	Path   string
	Class  string // as the policy calls its type: file, dir, chr_file and so on
	Label  string
	Want   string // by file_contexts; "" if they have no say
	Parent string // the label of its folder
}

const (
	headFormat    = "survey 1 enforcing %t examined %d\n"
	processFormat = "process %d %t %q %q\n"
	serviceFormat = "service %q %d %q\n"
	fileFormat    = "file %q %q %q %q %q\n"
	unreadFormat  = "unread %q\n"
	end           = "end\n"
)

// Write writes the text that Parse reads.
func (s *Survey) Write(w io.Writer) error {
	text := fmt.Appendf(nil, headFormat, s.Enforcing, s.Examined)
	for _, p := range s.Processes {
		text = fmt.Appendf(text, processFormat, p.PID, p.KernelThread, p.Context, p.Name)
	}
	for _, v := range s.Services {
		text = fmt.Appendf(text, serviceFormat, v.Name, v.PID, v.Last)
	}
	for _, f := range s.Files {
		text = fmt.Appendf(text, fileFormat, f.Path, f.Class, f.Label, f.Want, f.Parent)
	}
	for _, u := range s.Unread {
		text = fmt.Appendf(text, unreadFormat, u)
	}
	_, err := w.Write(append(text, end...))
	return err
}

// Parse refuses a survey that is cut short, in which faults would go unseen.
func Parse(text string) (*Survey, error) {
	text, whole := strings.CutSuffix(text, "\n"+end)
	if !whole {
		return nil, errors.New("the survey is cut short")
	}
	s := &Survey{}
	for line := range strings.Lines(text + "\n") {
		var err error
		switch keyword, _, _ := strings.Cut(line, " "); keyword {
		case "process":
			var p Process
			_, err = fmt.Sscanf(line, processFormat, &p.PID, &p.KernelThread, &p.Context, &p.Name)
			s.Processes = append(s.Processes, p)
		case "service":
			var v Service
			_, err = fmt.Sscanf(line, serviceFormat, &v.Name, &v.PID, &v.Last)
			s.Services = append(s.Services, v)
		case "file":
			var f File
			_, err = fmt.Sscanf(line, fileFormat, &f.Path, &f.Class, &f.Label, &f.Want, &f.Parent)
			s.Files = append(s.Files, f)
		case "unread":
			var u string
			_, err = fmt.Sscanf(line, unreadFormat, &u)
			s.Unread = append(s.Unread, u)
		default:
			_, err = fmt.Sscanf(line, headFormat, &s.Enforcing, &s.Examined)
		}
		if err != nil {
			return nil, fmt.Errorf("the survey has the line %.80q: %w", line, err)
		}
	}
	return s, nil
}
