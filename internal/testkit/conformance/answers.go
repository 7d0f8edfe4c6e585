package conformance

import (
	"fmt"
	"os"
	"strings"
)

// Answers holds what one init said, by scenario and then by question. A step
// that only acts gives no answer, unless it fails.
type Answers map[string]map[string]string

const (
	formatLine = "seinit-conformance-answers 1"
	arrow      = " => "
)

// Record writes Android's answers to a file.
func Record(name string, scenarios []*Scenario, answers Answers) error {
	var out strings.Builder
	out.WriteString(formatLine + "\n")
	for _, s := range scenarios {
		fmt.Fprintf(&out, "%s %s\n", s.Name, s.digest)
		for _, step := range s.Steps {
			if answer, ok := answers[s.Name][step.Question]; ok {
				out.WriteString("\t" + step.Question + arrow + answer + "\n")
			}
		}
	}
	return os.WriteFile(name, []byte(out.String()), 0o644)
}

// Recorded reads such a file. It refuses one that lacks a scenario as it is now.
func Recorded(name string, scenarios []*Scenario) (Answers, error) {
	data, err := os.ReadFile(name)
	if err != nil {
		return nil, err
	}
	lines := strings.Split(strings.TrimSuffix(string(data), "\n"), "\n")
	if lines[0] != formatLine {
		return nil, fmt.Errorf("%s:1: want %q", name, formatLine)
	}
	answers, digests := Answers{}, map[string]string{}
	var scenario string
	for i, line := range lines[1:] {
		rest, indented := strings.CutPrefix(line, "\t")
		if !indented {
			var digest string
			scenario, digest, _ = strings.Cut(line, " ")
			answers[scenario], digests[scenario] = map[string]string{}, digest
			continue
		}
		question, answer, ok := strings.Cut(rest, arrow)
		if !ok || scenario == "" {
			return nil, fmt.Errorf("%s:%d: want QUESTION%sANSWER below a scenario", name, i+2, arrow)
		}
		answers[scenario][question] = answer
	}
	for _, s := range scenarios {
		if digests[s.Name] != s.digest {
			return nil, fmt.Errorf("%s: the scenario %s is new or has changed: record it with `make conformance ANDROID=DIR RECORD=1`", name, s.Name)
		}
	}
	return answers, nil
}

// A Difference is a question that the two inits answer differently, or to which
// we do not give the answer that its scenario says we do.
type Difference struct {
	Scenario      string
	Step          *Step
	Android, Ours string
}

// Listed reports whether the difference is the one that the scenario expects.
func (d Difference) Listed() bool { return d.Step.Reason != "" && d.Ours == d.Step.Ours }

func (d Difference) String() string {
	text := fmt.Sprintf("%s: %s\n\tAndroid: %s\n\tseinit:  %s", d.Scenario, d.Step.Question, d.Android, d.Ours)
	switch {
	case d.Listed():
		text += "\n\tlisted:  " + d.Step.Reason
	case d.Step.Reason != "":
		text += "\n\twanted:  " + d.Step.Ours
	}
	return text
}

// Compare returns the differences, and the number of questions that either init answered.
func Compare(scenarios []*Scenario, android, ours Answers) (differences []Difference, questions int) {
	for _, s := range scenarios {
		for _, step := range s.Steps {
			d := Difference{s.Name, step, android[s.Name][step.Question], ours[s.Name][step.Question]}
			if d.Android != "" || d.Ours != "" {
				questions++
			}
			if d.Android != d.Ours || step.Reason != "" && !d.Listed() {
				differences = append(differences, d)
			}
		}
	}
	return differences, questions
}
