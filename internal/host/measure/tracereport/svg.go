package tracereport

import (
	"bytes"
	"fmt"
	"html"
	"io"
	"time"

	"github.com/seinit/seinit/internal/linux/timeline"
)

// The picture's measures, in pixels but for labelRunes.
const (
	margin     = 16
	labelRunes = 62
	plotLeft   = 480
	plotWidth  = 840
	width      = plotLeft + plotWidth + 96
	rowHeight  = 18
	header     = 56
)

var colours = map[timeline.Kind]string{
	timeline.Stage: "#1f4e79", timeline.Step: "#5b9bd5", timeline.Action: "#f2b880", timeline.Command: "#c55a11", timeline.Service: "#548235",
}

type picture struct {
	bytes.Buffer
	start, end time.Duration
	y          int // of the next row's top
}

// WriteSVG draws a row for each stage, step, action and service. An action's
// commands lie in its bar, and every bar names itself under the pointer.
func (t Trace) WriteSVG(w io.Writer) error {
	p := &picture{y: header}
	p.start, p.end = t.bounds()
	p.heading("Stages")
	for _, s := range t.of(timeline.Stage, timeline.Step) {
		p.row(Trace{s})
	}
	p.heading("Actions, with their commands")
	commands := t.of(timeline.Command)
	for _, action := range t.of(timeline.Action) {
		p.row(Trace{action})
		for ; len(commands) > 0 && commands[0].End <= action.End; commands = commands[1:] {
			p.bar(commands[0], p.y-rowHeight, 6)
		}
	}
	p.heading("Services")
	for _, runs := range t.services() {
		p.row(runs)
	}
	_, err := fmt.Fprintf(w, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" font-family="monospace" font-size="12">
<rect width="%[1]d" height="%[2]d" fill="white"/>
<text x="%[3]d" y="28" font-size="16" font-weight="bold">%[4]s ms from the start of init</text>
%[5]s%[6]s</svg>
`, width, p.y+margin, margin, milliseconds(p.end-p.start), p.grid(), p)
	return err
}

func (p *picture) x(at time.Duration) float64 {
	return plotLeft + plotWidth*float64(at-p.start)/float64(p.end-p.start)
}

// grid returns at most ten lines at round times, each with its time at the top.
func (p *picture) grid() []byte {
	step := time.Millisecond
	for i := 0; (p.end-p.start)/step >= 10; i++ {
		step = step / 2 * []time.Duration{4, 5, 4}[i%3] // 1, 2, 5, 10
	}
	var out []byte
	for at := time.Duration(0); at <= p.end-p.start; at += step {
		out = fmt.Appendf(out, `<path d="M%.1[1]f %[2]dV%[3]d" stroke="#ddd"/><text x="%.1[1]f" y="%[4]d" text-anchor="middle" fill="#555">%[5]v</text>`+"\n",
			p.x(p.start+at), header, p.y, header-6, at)
	}
	return out
}

func (p *picture) heading(text string) {
	p.y += rowHeight + 8
	fmt.Fprintf(p, `<text x="%d" y="%d" font-weight="bold">%s</text>`+"\n", margin, p.y-6, text)
}

// row draws spans of one name side by side, and says how long the last took.
func (p *picture) row(spans Trace) {
	last := spans[len(spans)-1]
	label, left, took := []rune(last.Name), margin, milliseconds(length(last))+" ms"
	if len(label) > labelRunes {
		// An action's name ends in its file and line.
		label = []rune(string(label[:labelRunes/2-1]) + "…" + string(label[len(label)-labelRunes/2:]))
	}
	if last.Kind == timeline.Step {
		left += 14
	} else if last.Kind == timeline.Service && last.End == p.end {
		took = "running"
	}
	if p.y/rowHeight%2 == 0 {
		fmt.Fprintf(p, `<rect y="%d" width="%d" height="%d" fill-opacity="0.04"/>`, p.y, width, rowHeight)
	}
	fmt.Fprintf(p, `<text x="%d" y="%d">%s</text><text x="%.1f" y="%[2]d" fill="#555">%[5]s</text>`+"\n",
		left, p.y+13, html.EscapeString(string(label)), p.x(last.End)+5, took)
	for _, s := range spans {
		p.bar(s, p.y, 3)
	}
	p.y += rowHeight
}

func (p *picture) bar(s timeline.Span, top, inset int) {
	// The pixel that is taken off parts a bar from the next.
	fmt.Fprintf(p, `<rect x="%.1f" y="%d" width="%.1f" height="%d" fill="%s"><title>%s: %s ms, at %s ms</title></rect>`+"\n",
		p.x(s.Start), top+inset, max(p.x(s.End)-p.x(s.Start)-1, 1), rowHeight-2*inset, colours[s.Kind],
		html.EscapeString(s.Name), milliseconds(length(s)), milliseconds(s.Start-p.start))
}
