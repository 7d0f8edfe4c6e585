package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/seinit/seinit/qemu"
	"github.com/seinit/seinit/qemu/script"
)

func init() { register(func(root *cobra.Command) { root.AddCommand(newTestCommand()) }) }

func newTestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "test [flags] SCRIPT|FOLDER...",
		Short: "Run test scripts in QEMU or on a real board",
		Long: `Run test scripts, each of which boots an image and checks what happens. A folder
stands for the .txtar files in and below it. The exit status is 1 if any failed.

A script has commands first, then its files; those under overlay/ join the image:

  boot
  run getprop ro.example
  stdout '^yes$'
  ! run setprop persist.sys.x 1
  denied 'property=persist.sys.x'
  -- overlay/system/etc/init/example.rc --
  on boot
      setprop ro.example yes

docs/test-scripts.md describes the language.`,
		Example: `  seinit test hello.txtar
  seinit test --board udoo --junit report.xml tests/
  seinit test --serial /dev/ttyUSB0 hello.txtar`,
		Args: cobra.MinimumNArgs(1),
	}
	img := addImageFlags(cmd)
	var opts script.Options
	flags := cmd.Flags()
	parallel := flags.IntP("parallel", "j", max(2, runtime.GOMAXPROCS(0)/2), "run `N` scripts at a time")
	junit := flags.String("junit", "", "write a JUnit XML report to `FILE`")
	flags.StringVar(&opts.Serial, "serial", "", "drive the real board whose console is `DEVICE`, one script at a time")
	flags.StringVar(&opts.ADB, "adb", "", "drive the board that adb knows as `SERIAL`, HOST:PORT or a port on 127.0.0.1, one script at a time")
	cmd.MarkFlagsMutuallyExclusive("serial", "adb")
	flags.IntVar(&opts.Baud, "baud", 115200, "the `SPEED` of --serial")
	flags.StringVar(&opts.LogDir, "logs", "", "write each script's console to `DIR`/NAME.log")
	flags.StringArrayVarP(&opts.Env, "env", "e", nil, "give the scripts the variable `NAME=VALUE` (repeatable)")
	flags.DurationVar(&opts.Timeout, "timeout", 20*time.Minute, "the deadline of a whole script")
	flags.BoolVarP(&opts.Verbose, "verbose", "v", false, "show every command and its output")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		files, err := findScripts(args)
		if err != nil {
			return usageError{err}
		}
		if *parallel < 1 {
			return usageError{errors.New("--parallel must be at least 1")}
		}
		if opts.Image = qemu.ImageOf(*img); opts.Serial != "" || opts.ADB != "" {
			*parallel = 1
		}
		if err := junitFile.Check(*junit); err != nil {
			return err
		}
		results := runScripts(cmd.Context(), cmd.OutOrStdout(), files, opts, *parallel)
		if err := writeReport(*junit, results); err != nil {
			return err
		}
		return summarize(cmd.Context(), cmd.OutOrStdout(), results)
	}
	return cmd
}

func findScripts(args []string) ([]string, error) {
	var files []string
	for _, arg := range args {
		info, err := os.Stat(arg)
		if err != nil {
			return nil, err
		}
		if !info.IsDir() {
			files = append(files, arg)
			continue
		}
		before := len(files)
		err = fs.WalkDir(os.DirFS(arg), ".", func(path string, d fs.DirEntry, err error) error {
			if err == nil && !d.IsDir() && filepath.Ext(path) == ".txtar" {
				files = append(files, filepath.Join(arg, path))
			}
			return err
		})
		if err != nil {
			return nil, err
		}
		if len(files) == before {
			return nil, fmt.Errorf("%s has no .txtar file", arg)
		}
	}
	return files, nil
}

func runScripts(ctx context.Context, out io.Writer, files []string, opts script.Options, parallel int) []script.Result {
	results := make([]script.Result, len(files))
	var printing sync.Mutex
	var group errgroup.Group
	group.SetLimit(parallel)
	for i, file := range files {
		group.Go(func() error {
			r := script.Run(ctx, file, opts)
			results[i] = r
			printing.Lock()
			defer printing.Unlock()
			fmt.Fprintf(out, "%s  %s (%.1fs)", r.Outcome, file, r.Duration.Seconds())
			if r.Outcome == script.Skipped {
				fmt.Fprint(out, "  ", r.Reason)
			}
			fmt.Fprintln(out)
			if r.Outcome == script.Failed || opts.Verbose {
				for line := range strings.Lines(r.Transcript) {
					fmt.Fprintln(out, strings.TrimRight("    "+line, " \n"))
				}
			}
			return nil
		})
	}
	_ = group.Wait() // a script's failure is in its result
	return results
}

func writeReport(file string, results []script.Result) error {
	if file == "" {
		return nil
	}
	var report bytes.Buffer
	if err := errors.Join(script.WriteJUnit(&report, "seinit", results), os.MkdirAll(filepath.Dir(file), 0o777)); err != nil {
		return err
	}
	return junitFile.Write(file, report.Bytes())
}

func summarize(ctx context.Context, out io.Writer, results []script.Result) error {
	count := map[script.Outcome]int{}
	for _, r := range results {
		count[r.Outcome]++
	}
	fmt.Fprintf(out, "%d passed, %d failed, %d skipped\n", count[script.Passed], count[script.Failed], count[script.Skipped])
	if ctx.Err() == nil && count[script.Failed] > 0 {
		return exitStatus(1)
	}
	return ctx.Err()
}
