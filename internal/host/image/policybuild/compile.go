package policybuild

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/pkg/source"
)

// builder runs the compilers in a work folder.
type builder struct {
	dir     string
	src     *sources
	release bool
}

// unit is the result of one run of m4 and checkpolicy.
type unit struct {
	conf conf
	cil  []node
}

func (b *builder) write(name string, data []byte) error {
	name = filepath.Join(b.dir, name)
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		return err
	}
	return os.WriteFile(name, data, 0o600)
}

// stage writes the decoded sources, each ending in a newline, for m4 to join.
func (b *builder) stage() error {
	for _, f := range b.src.files {
		if err := b.write(f.staged, []byte(f.text)); err != nil {
			return err
		}
	}
	return nil
}

// run runs a program, and returns what it said if it failed.
func (b *builder) run(ctx context.Context, program string, args ...string) (complaint string, err error) {
	cmd := hosttool.Command(ctx, program, args...)
	cmd.Dir = b.dir
	if _, complaint, err = hosttool.Output(ctx, cmd); err == nil || ctx.Err() != nil {
		return "", err
	}
	return complaint, err
}

// compile turns the rules of some parts into CIL.
func (b *builder) compile(ctx context.Context, name string, parts ...part) (*unit, error) {
	var files []*file
	for _, kind := range confOrder() {
		files = append(files, b.src.of(kind, parts...)...)
	}
	c, err := b.expand(ctx, files)
	if err != nil {
		return nil, err
	}
	// checkpolicy gets no #line marks, which some of its versions count wrongly.
	lines := slices.Collect(c.lines())
	if err := b.write(name+".conf", []byte(joinLines(lines))); err != nil {
		return nil, err
	}
	complaint, err := b.run(ctx, "checkpolicy", "-M", "-C", "-c", policyfiles.PolicyVersion, "-o", name+".cil", name+".conf")
	if strings.Contains(strings.ToLower(complaint), "duplicate declaration") {
		return nil, cmp.Or(clashes(c), b.explainCheckpolicy(lines, complaint, err))
	} else if err != nil {
		return nil, b.explainCheckpolicy(lines, complaint, err)
	}
	text, err := os.ReadFile(filepath.Join(b.dir, name+".cil"))
	if err != nil {
		return nil, err
	}
	cil, err := parseCIL(string(text))
	if err != nil {
		return nil, fmt.Errorf("checkpolicy's output: %w", err)
	}
	for i, n := range cil {
		var line int
		if _, err := fmt.Sscanf(n.word, ";;* lmx %d", &line); err == nil && line >= 1 && line <= len(lines) {
			// The mark is of the rule's last line, and a reader looks for its first.
			for line > 1 && !strings.Contains(lines[line-1].code(), "neverallow") {
				line--
			}
			cil[i].word = fmt.Sprintf(";;* lmx %d %s", lines[line-1].pos.Line, lines[line-1].in.staged)
		}
	}
	return &unit{conf: c, cil: cil}, nil
}

// link compiles the CIL files as init would, but with the neverallow rules checked.
func (b *builder) link(ctx context.Context, split cilFiles, public, platform, vendor *unit) ([]byte, error) {
	files := []linked{
		{"plat_sepolicy.cil", split.platform, platform, []part{publicPart, privatePart}},
		{"mapping.cil", split.mapping, nil, nil},
		{"plat_pub_versioned.cil", split.public, public, []part{publicPart}},
		{"vendor_sepolicy.cil", split.vendor, vendor, []part{vendorPart}},
	}
	args := []string{"-v", "-m", "-M", "true", "-G", "-c", policyfiles.PolicyVersion, "-o", "policy", "-f", os.DevNull}
	for _, f := range files {
		if err := b.write(f.name, f.text); err != nil {
			return nil, err
		}
		args = append(args, f.name)
	}
	if complaint, err := b.run(ctx, "secilc", args...); err != nil {
		return nil, b.explainSecilc(complaint, err, files)
	}
	return os.ReadFile(filepath.Join(b.dir, "policy"))
}

// checkModes refuses a permissive domain in a release image.
func (b *builder) checkModes(units ...*unit) error {
	if !b.release {
		return nil
	}
	var problems source.Problems
	for _, u := range units {
		for st := range u.conf.statements() {
			if st.words[0] == "permissive" && len(st.words) > 1 {
				problems.Errorf(st.pos, "permissive", "%s is permissive, which a release image does not allow: put the line in userdebug_or_eng(`...')", st.words[1])
			}
		}
	}
	return unique(problems).Err()
}
