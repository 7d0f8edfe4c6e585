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
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/qemu"
	"github.com/seinit/seinit/qemu/script"
)

const maxCount = 100_000

func newTestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "test [flags] [SCRIPT|FOLDER...]",
		Short: "Run test scripts in QEMU or on a real board",
		Long: `Run test scripts, each of which boots an image and checks what happens. A folder
stands for the .txtar files in and below it, and no argument for the folder of
the product. The exit status is 1 if any failed.
An image that has booted before is resumed, so its scripts need not wait for a boot.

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
  seinit test --failed --count 20 --cold tests/
  seinit test --serial /dev/ttyUSB0 hello.txtar`,
	}
	img := addImageFlags(cmd)
	var opts script.Options
	flags := cmd.Flags()
	parallel := flags.IntP("parallel", "j", max(2, runtime.GOMAXPROCS(0)/2), "run `N` scripts at a time")
	count := flags.Int("count", 1, "run each script `N` times")
	onlyFailed := flags.Bool("failed", false, "run only those that failed in their last run; with no argument, look in the working folder")
	addColdFlag(cmd, &opts.Cold)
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
		switch {
		case len(args) > 0:
		case img.Product != nil:
			args = []string{productDir(img.Product.Dir)}
		case *onlyFailed:
			args = []string{"."}
		default:
			return usageError{errors.New("name a script, or a folder of them")}
		}
		files, err := findScripts(args)
		if err != nil {
			return usageError{err}
		}
		if *parallel < 1 || *count < 1 || *count > maxCount {
			return usageError{fmt.Errorf("--parallel must be at least 1, and --count from 1 to %d", maxCount)}
		}
		failed, err := openFailures()
		if err != nil && *onlyFailed {
			return err
		}
		if *onlyFailed {
			if files = slices.DeleteFunc(files, func(file string) bool { return !failed.has(file) }); len(files) == 0 {
				fmt.Fprintln(cmd.OutOrStdout(), "No script failed in its last run.")
			}
		}
		if opts.Image = qemu.ImageOf(*img); opts.Serial != "" || opts.ADB != "" {
			*parallel = 1
		}
		if err := junitFile.Check(*junit); err != nil {
			return err
		}
		run := testRun{out: cmd.OutOrStdout(), progress: cmd.ErrOrStderr(), opts: opts, parallel: *parallel, count: *count}
		results := run.run(cmd.Context(), files)
		if failed != "" {
			if err := failed.record(results); err != nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "warning: --failed will not know of this run: %v\n", err)
			}
		}
		if err := writeReport(*junit, results); err != nil {
			return err
		}
		return summarize(cmd.Context(), cmd.OutOrStdout(), results, *count)
	}
	return cmd
}

// productDir keeps the names of a product's scripts short where it is the working folder.
func productDir(dir string) string {
	if here, err := os.Getwd(); err == nil && here == dir {
		return "."
	}
	return dir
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

func summarize(ctx context.Context, out io.Writer, results []script.Result, rounds int) error {
	count, failures := map[script.Outcome]int{}, map[string]int{}
	for _, r := range results {
		if count[r.Outcome]++; r.Outcome == script.Failed {
			failures[r.File]++
		}
	}
	for _, file := range failedScripts(results) {
		if rounds > 1 {
			file += fmt.Sprintf(" (%d of %d runs)", failures[file], rounds)
		}
		fmt.Fprintln(out, "Failed:", file)
	}
	fmt.Fprintf(out, "%d passed, %d failed, %d skipped\n", count[script.Passed], count[script.Failed], count[script.Skipped])
	if ctx.Err() == nil && count[script.Failed] > 0 {
		return exitStatus(1)
	}
	return ctx.Err()
}
