// Package survey gathers, on a running system, the facts that an audit judges,
// and carries them to the host.
package survey

import (
	"encoding/gob"
	"fmt"
	"io"
	"strings"

	"github.com/seinit/seinit/internal/format/servicelist"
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
type Service = servicelist.Service

// File is a file with its label.
type File struct {
	Path   string
	Class  string // as the policy calls its type: file, dir, chr_file and so on
	Label  string
	Want   string // by file_contexts; "" if they have no say
	Parent string // the label of its folder
}

// Write writes what Parse reads. It is gob, since JSON would change a name that is not UTF-8.
func (s *Survey) Write(w io.Writer) error { return gob.NewEncoder(w).Encode(s) }

// Parse refuses a survey that is cut short, in which faults would go unseen.
func Parse(data string) (*Survey, error) {
	s := &Survey{}
	if err := gob.NewDecoder(strings.NewReader(data)).Decode(s); err != nil {
		return nil, fmt.Errorf("the survey is cut short or damaged: %w", err)
	}
	return s, nil
}
