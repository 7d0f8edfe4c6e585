package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/qemu/script"
)

// quietFor is how long seinit test goes without a word before it names the scripts that are running.
const quietFor = 15 * time.Second

// A testRun runs scripts side by side, and reports on each as it ends.
type testRun struct {
	out, progress   io.Writer
	opts            script.Options
	parallel, count int

	mu      sync.Mutex
	running map[int]time.Time // by index, since when
	ended   int
}

// run returns the results of count rounds, each in the order of files.
func (t *testRun) run(ctx context.Context, files []string) []script.Result {
	results := make([]script.Result, len(files)*t.count)
	t.running = map[int]time.Time{}
	quiet := time.NewTicker(quietFor)
	defer quiet.Stop()
	finished := make(chan struct{})
	go func() {
		defer close(finished)
		var group errgroup.Group
		group.SetLimit(t.parallel)
		for i := range results {
			opts := t.opts
			if round := i/len(files) + 1; round > 1 && opts.LogDir != "" {
				opts.LogDir = filepath.Join(opts.LogDir, strconv.Itoa(round))
			}
			group.Go(func() error {
				t.mu.Lock()
				t.running[i] = time.Now()
				t.mu.Unlock()
				results[i] = script.Run(ctx, files[i%len(files)], opts)
				t.report(i, results[i], len(results))
				quiet.Reset(quietFor)
				return nil
			})
		}
		_ = group.Wait() // a script's failure is in its result
	}()
	for {
		select {
		case <-finished:
			return results
		case <-quiet.C:
			t.remind(files)
		}
	}
}

func (t *testRun) report(i int, r script.Result, total int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.running, i)
	t.ended++
	fmt.Fprintf(t.out, "%s  %s (%.1fs)", r.Outcome, r.File, r.Duration.Seconds())
	if r.Outcome == script.Skipped {
		fmt.Fprint(t.out, "  ", r.Reason)
	}
	fmt.Fprintf(t.out, "  [%d/%d]\n", t.ended, total)
	if r.Outcome == script.Failed || t.opts.Verbose {
		for line := range strings.Lines(r.Transcript) {
			fmt.Fprintln(t.out, strings.TrimRight("    "+line, " \n"))
		}
	}
}

func (t *testRun) remind(files []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var list []string
	for _, i := range slices.Sorted(maps.Keys(t.running)) {
		list = append(list, fmt.Sprintf("%s (%.0fs)", files[i%len(files)], time.Since(t.running[i]).Seconds()))
	}
	fmt.Fprintln(t.progress, "Running", strings.Join(list, ", "))
}

// failures is a folder of the cache with an empty file for each script whose last run failed.
type failures string

func openFailures() (failures, error) {
	root, err := cache.Root("")
	if err != nil {
		return "", err
	}
	return failures(filepath.Join(root, "failed-scripts")), nil
}

func (f failures) mark(script string) string {
	if abs, err := filepath.Abs(script); err == nil {
		script = abs
	}
	if real, err := filepath.EvalSymlinks(script); err == nil {
		script = real
	}
	return filepath.Join(string(f), cache.Key(script))
}

func (f failures) has(script string) bool {
	_, err := os.Stat(f.mark(script))
	return err == nil
}

// record takes a script for failed if any of its rounds was. One that was skipped stays as it was.
func (f failures) record(results []script.Result) (errs error) {
	failed := failedScripts(results)
	for _, r := range results {
		if r.Outcome != script.Passed || slices.Contains(failed, r.File) {
			continue
		}
		if err := os.Remove(f.mark(r.File)); !errors.Is(err, fs.ErrNotExist) {
			errs = errors.Join(errs, err)
		}
	}
	for _, file := range failed {
		errs = errors.Join(errs, os.MkdirAll(string(f), 0o755), os.WriteFile(f.mark(file), nil, 0o644))
	}
	return errs
}

func failedScripts(results []script.Result) (files []string) {
	for _, r := range results {
		if r.Outcome == script.Failed && !slices.Contains(files, r.File) {
			files = append(files, r.File)
		}
	}
	return files
}
