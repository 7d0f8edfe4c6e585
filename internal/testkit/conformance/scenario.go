// Package conformance puts the same questions to Android's init and to ours.
// docs/conformance.md describes the scenario files.
package conformance

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/host/image/fstree"
)

// A Mode says when in a boot a scenario runs.
type Mode string

// The modes, in the order in which they run.
const (
	Alone  Mode = "alone"  // one at a time, so it may hold up init
	Slow   Mode = "slow"   // all at once, since they mostly wait
	Ending Mode = "ending" // it stops the machine, so a boot has only one
)

// A Scenario is some files, and steps that ask what init has made of them.
type Scenario struct {
	Name         string
	Mode         Mode
	Since, Until int // the releases that it is for; 0 is no limit
	Steps        []*Step

	files  []*file
	disks  []disk
	digest string // of all that can change an answer
}

// A Step is a line for the probe.
type Step struct {
	Text string
	// Question is unique within the scenario.
	Question string
	// If Reason is set, we answer Ours whatever Android does. Reason begins a row of the manual's differences.
	Ours, Reason string
}

type file struct {
	path, text, link string
	mode             uint32
}

func (f *file) node() *fstree.Node {
	if f.link != "" {
		return fstree.Symlink(f.link)
	}
	return fstree.File(f.mode, []byte(f.text))
}

// For reports whether the scenario is for a release.
func (s *Scenario) For(release int) bool {
	return s.Since <= release && release <= cmp.Or(s.Until, release)
}

// Load reads the scenario files of a folder, with the exceptions that hold for a release.
func Load(dir string, release int) (all []*Scenario, err error) {
	names, _ := filepath.Glob(filepath.Join(dir, "*.txt"))
	for _, name := range names {
		text, err := os.ReadFile(name)
		if err != nil {
			return nil, err
		}
		var r *reader
		for i, line := range strings.Split(string(text), "\n") {
			header, begins := strings.CutPrefix(line, "scenario ")
			switch {
			case line == "" || line[0] == '#':
			case begins:
				r = &reader{Scenario: &Scenario{Mode: Alone}, release: release}
				if err = r.header(strings.Fields(header)); slices.ContainsFunc(all, func(s *Scenario) bool { return s.Name == r.Name }) {
					err = errors.New("another scenario has this name")
				}
				all = append(all, r.Scenario)
			case r == nil:
				err = errors.New("want 'scenario NAME'")
			default:
				err = r.line(line)
			}
			if err != nil {
				return nil, fmt.Errorf("%s:%d: %w", name, i+1, err)
			}
		}
	}
	return all, nil
}

// reader reads one scenario.
type reader struct {
	*Scenario
	release int
	open    *file  // the one that "|" lines go to, if not the scenario's own rc file
	running string // the marker of the last line, if that was a command
}

func (r *reader) header(words []string) (err error) {
	for i, word := range words {
		switch key, value, _ := strings.Cut(word, "="); {
		case i == 0:
			r.Name = word
		case Mode(word) == Slow || Mode(word) == Ending:
			r.Mode = Mode(word)
		case key == "since":
			r.Since, err = strconv.Atoi(value)
		case key == "until":
			r.Until, err = strconv.Atoi(value)
		default:
			err = fmt.Errorf("%q is none of slow, ending, since=N and until=N", word)
		}
		if err != nil {
			break
		}
	}
	return err
}

var exception = regexp.MustCompile(`^\s+ours(?: in (\d+) to (\d+):)? (.+) because (.+)$`)

func (r *reader) line(line string) error {
	// Editors do not keep some characters, and readers do not see them.
	line = strings.NewReplacer(
		"%%", "%", "%", r.Name, "NOTE ", "write /t/"+r.Name+"/log ~", "<SP>", " ", "<TAB>", "\t", "<CR>", "\r", "<NUL>", "\x00",
	).Replace(line)
	if m := exception.FindStringSubmatch(line); m != nil && r.Steps != nil {
		var span Scenario
		span.Since, _ = strconv.Atoi(m[1]) // 0 if there is none
		span.Until, _ = strconv.Atoi(m[2])
		if last := r.Steps[len(r.Steps)-1]; span.For(r.release) {
			last.Ours, last.Reason = m[3], m[4]
		}
		return nil
	}
	r.digest = fmt.Sprintf("%.4x", sha256.Sum256([]byte(r.digest+line)))
	marker, rest, _ := strings.Cut(line, " ")
	words := strings.Fields(rest)
	if marker != "|" {
		r.open = nil
	}
	switch {
	case marker == "|" && r.open != nil:
		r.open.text += rest + "\n"
	case marker == "|":
		r.file("/system/etc/init/" + r.Name + ".rc").text += rest + "\n"
	case line == "rc":
	case marker == ">":
		r.command("/system", marker, rest)
	case marker == "v>":
		r.command("/vendor", marker, rest)
	case marker == "file" && (len(words) == 1 || len(words) == 2):
		r.open = r.file(words[0])
		if len(words) == 2 {
			mode, err := strconv.ParseUint(words[1], 8, 12)
			r.open.mode = uint32(mode)
			return err
		}
	case marker == "link" && len(words) == 2:
		r.file(words[0]).link = words[1]
	case marker == "disk" && len(words) >= 2:
		r.disks = append(r.disks, disk{words[0], words[1], words[2:]})
	default:
		r.step(line)
	}
	r.running = marker
	return nil
}

func (r *reader) file(path string) *file {
	i := slices.IndexFunc(r.files, func(f *file) bool { return f.path == path })
	if i < 0 {
		i, r.files = len(r.files), append(r.files, &file{path: path, mode: 0o644})
	}
	return r.files[i]
}

// command adds to an action, which runs at this point among the steps.
func (r *reader) command(partition, marker, text string) {
	f := r.file(partition + "/etc/init/" + r.Name + ".steps.rc")
	if r.running != marker {
		event := fmt.Sprintf("%s-step%d", r.Name, len(r.Steps))
		f.text += "on " + event + "\n"
		r.step("fire " + event)
	}
	f.text += "    " + text + "\n"
}

func (r *reader) step(text string) {
	s, repeats := &Step{Text: text, Question: text}, 0
	for _, earlier := range r.Steps {
		if earlier.Text == text {
			repeats++
		}
	}
	if repeats > 0 {
		s.Question = fmt.Sprintf("%s (%d)", text, repeats+1)
	}
	r.Steps = append(r.Steps, s)
}
