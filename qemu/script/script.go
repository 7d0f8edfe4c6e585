// Package script runs test scripts, which boot an image and check what happens
// in it. docs/test-scripts.md describes the language.
package script

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/qemu"
)

// Options are the settings that a script runs under.
type Options struct {
	// Image gives the defaults of each boot.
	Image qemu.Image
	// Serial and Baud, or ADB, as in [qemu.Options], choose a real board.
	Serial, ADB string
	Baud        int
	// Cold makes every boot a real one, as in [qemu.Options].
	Cold bool
	// Env holds further variables, as NAME=VALUE.
	Env []string
	// Conditions are further names for [CONDITION].
	Conditions map[string]bool
	// Timeout, scaled, limits the whole script. The default is 20 minutes.
	Timeout time.Duration
	// LogDir, if set, gets the console's text as NAME.log while the script runs.
	LogDir string
	// Verbose keeps the steps that succeeded in the transcript.
	Verbose bool
}

func (o Options) onBoard() bool { return o.Serial != "" || o.ADB != "" }

// An Outcome is how a script ended.
type Outcome string

// The outcomes, spelled as go test spells them.
const (
	Passed  Outcome = "PASS"
	Failed  Outcome = "FAIL"
	Skipped Outcome = "SKIP"
)

// A Result describes one run of a script.
type Result struct {
	// Name is File without its folder and extension.
	Name, File string
	Outcome    Outcome
	// Reason says in a line why the script failed, and where, or was skipped.
	Reason string
	// Transcript has the commands and their output and, after a failure, the
	// console's tail, what crashed services wrote, and the diagnosed denials.
	Transcript string
	Duration   time.Duration
}

// Test runs the scripts that a glob pattern matches, as parallel subtests named
// after their files. The -parallel flag of go test limits how many run at once.
func Test(t *testing.T, pattern string, opts Options) {
	files, err := filepath.Glob(pattern)
	if len(files) == 0 {
		t.Fatal(cmp.Or(err, fmt.Errorf("no script matches %s", pattern)))
	}
	opts.Verbose = opts.Verbose || testing.Verbose()
	for _, file := range files {
		t.Run(name(file), func(t *testing.T) {
			if !opts.onBoard() {
				t.Parallel()
			}
			Run(t.Context(), file, opts).Report(t)
		})
	}
}

// Report makes the result that of a test.
func (r Result) Report(t testing.TB) {
	t.Helper()
	switch r.Outcome {
	case Failed:
		t.Fatal("\n" + r.Transcript)
	case Skipped:
		t.Skip(r.Reason)
	default:
		t.Log("\n" + r.Transcript)
	}
}

func name(file string) string { return strings.TrimSuffix(filepath.Base(file), filepath.Ext(file)) }

// Run runs one script. When it returns, its machines are gone.
func Run(ctx context.Context, file string, opts Options) Result {
	start := time.Now()
	r := Result{Name: name(file), File: file, Outcome: Passed}
	if err := r.run(ctx, opts); err != nil {
		r.Outcome, r.Reason = Failed, err.Error()
		r.Transcript += "FAIL: " + r.Reason + "\n"
	}
	r.Duration = time.Since(start)
	return r
}

func (r *Result) run(ctx context.Context, opts Options) error {
	if ctx.Err() != nil {
		r.Outcome, r.Reason = Skipped, "interrupted before its start"
		return nil
	}
	prog, err := load(r.File)
	if err != nil {
		return err
	}
	ctx, cancel := qemu.WithTimeout(ctx, cmp.Or(opts.Timeout, 20*time.Minute))
	defer cancel()
	ctx, release := cache.Hold(ctx) // $ROOT may outlast its machine
	defer release()
	dir, err := os.MkdirTemp("", "seinit-script-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	s, err := newState(ctx, r.File, prog, opts)
	if err != nil {
		return err
	}
	defer s.closeLog()
	defer s.stopWatching()
	plain := filepath.Join(dir, "test.txtar")
	if err := os.WriteFile(plain, prog.archive, 0o600); err != nil {
		return err
	}

	deadline, _ := ctx.Deadline()
	t := &recorder{verbose: opts.Verbose, outcome: Passed}
	done := make(chan struct{})
	go func() {
		defer close(done)
		testscript.RunT(t, testscript.Params{
			Files: []string{plain}, Setup: s.setup, Cmds: s.commands(), Condition: s.condition,
			Deadline: deadline, RequireUniqueNames: true,
		})
	}()
	if err := await(ctx, done); err != nil {
		return errors.Join(fmt.Errorf("%s: a host command did not end: %w", r.File, err), s.abandon())
	}

	r.Outcome, r.Reason = t.outcome, t.reason
	r.Transcript = prog.restore(strings.ReplaceAll(t.log.String(), plain, r.File))
	r.Transcript = strings.TrimSuffix(strings.Trim(r.Transcript, "\n"), "PASS")
	if s.verdict != nil {
		r.Outcome = Failed
		r.Transcript += fmt.Sprintf("FAIL: %s: at its end: %v", r.File, s.verdict)
	}
	if r.Outcome == Failed {
		if at := strings.LastIndex(r.Transcript, "FAIL: "+r.File); at >= 0 {
			r.Reason, _, _ = strings.Cut(r.Transcript[at+len("FAIL: "):], "\n")
		}
		r.Transcript += "\n" + s.postMortem
	}
	return nil
}

// await gives a cancelled script a moment to unwind. Our own commands watch ctx,
// but testscript's exec cannot be interrupted.
func await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
	}
	select {
	case <-done:
		return nil
	case <-time.After(qemu.Scale(5 * time.Second)):
		return context.Cause(ctx)
	}
}

// A recorder stands in for testing.T.
type recorder struct {
	verbose bool
	outcome Outcome
	reason  string
	log     strings.Builder
}

func (t *recorder) Parallel()                          {}
func (t *recorder) Verbose() bool                      { return t.verbose }
func (t *recorder) Run(_ string, f func(testscript.T)) { f(t) }
func (t *recorder) Log(args ...any)                    { fmt.Fprintln(&t.log, args...) }

func (t *recorder) Skip(args ...any) {
	t.outcome, t.reason = Skipped, fmt.Sprint(args...)
	runtime.Goexit()
}

func (t *recorder) Fatal(args ...any) {
	t.reason = fmt.Sprint(args...)
	t.Log(args...)
	t.FailNow()
}

func (t *recorder) FailNow() {
	t.outcome = Failed
	runtime.Goexit()
}
