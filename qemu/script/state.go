package script

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/board"
	"github.com/seinit/seinit/internal/host/output"
	"github.com/seinit/seinit/qemu"
)

// state is what a running script remembers.
type state struct {
	ctx     context.Context
	opts    Options
	prog    *program
	dir     string // the script's folder
	board   string // the default board's name
	work    string
	logFile *os.File
	timeout time.Duration

	machine atomic.Pointer[qemu.Machine]
	wait    qemu.Wait
	// on is whether the script takes the machine to be running, and shell
	// whether it has had an answer from it.
	on, shell bool
	mark      int
	status    int
	root      string
	earlier   []string // the logs of machines that are gone
	dataFiles []string // those that its machines have had
	expected  []*regexp.Regexp

	crashes      crashes
	stopWatching func()

	verdict    error // what went wrong after the last line
	postMortem string
}

func newState(ctx context.Context, file string, prog *program, opts Options) (*state, error) {
	b, err := board.Load(opts.Image.Board)
	if err != nil {
		return nil, err
	}
	s := &state{ctx: ctx, opts: opts, prog: prog, board: b.Name, timeout: qemu.DefaultTimeout, status: -1, stopWatching: func() {}}
	if s.dir, err = filepath.Abs(filepath.Dir(file)); err != nil || opts.LogDir == "" {
		return s, err
	}
	if err := os.MkdirAll(opts.LogDir, 0o777); err != nil {
		return nil, err
	}
	s.logFile, err = output.ConsoleLog().Create(filepath.Join(opts.LogDir, name(file)+".log"))
	return s, err
}

func (s *state) closeLog() {
	if s.logFile != nil {
		s.logFile.Close()
	}
}

func (s *state) setup(env *testscript.Env) error {
	s.work = env.WorkDir
	// testscript hides the home folder, but seinit needs its cache and settings.
	if cache, err := os.UserCacheDir(); err == nil {
		env.Setenv("XDG_CACHE_HOME", cache)
	}
	for _, v := range os.Environ() {
		if strings.HasPrefix(v, "SEINIT_") {
			env.Vars = append(env.Vars, v)
		}
	}
	path := env.Getenv("PATH") + ":/usr/sbin:/sbin"
	if self, err := os.Executable(); err == nil && filepath.Base(self) == "seinit" {
		path = filepath.Dir(self) + ":" + path
	}
	env.Setenv("PATH", path)
	env.Setenv("SCRIPTDIR", s.dir)
	env.Setenv("BOARD", s.board)
	env.Vars = append(env.Vars, s.opts.Env...)
	if !s.opts.onBoard() { // whose agent may be too old to answer
		s.stopWatching = s.watchCrashes()
	}
	env.Defer(func() { s.finish(env.T().(*recorder).outcome) })
	for _, file := range s.prog.executables {
		if err := os.Chmod(filepath.Join(s.work, file), 0o755); err != nil {
			return err
		}
	}
	return nil
}

func (s *state) condition(name string) (bool, error) {
	if value, ok := s.opts.Conditions[name]; ok {
		return value, nil
	}
	if version, ok := strings.CutPrefix(name, "qemu:"); ok {
		err := hosttool.NeedQEMU(s.ctx, version)
		if _, old := errors.AsType[*hosttool.OldQEMUError](err); old {
			return false, nil
		}
		return err == nil, err
	}
	switch name {
	case "serial":
		return s.opts.onBoard(), nil
	case "precompiled", "split", "monolithic":
		return name == cmp.Or(s.opts.Image.Policy, "precompiled"), nil
	case s.board:
		return true, nil
	}
	if _, err := board.Load(name); err != nil {
		return false, fmt.Errorf("neither a condition nor a board: %w", err)
	}
	return false, nil
}

// finish runs after the last line, or the one that failed.
func (s *state) finish(outcome Outcome) {
	s.stopWatching()
	if outcome == Failed || !s.opts.onBoard() || len(s.unexpected(s.fullLog())) > 0 {
		// This is wanted even if the script's time has run out.
		s.crashes.collect(context.WithoutCancel(s.ctx), s.machine.Load(), outcome == Failed)
	}
	if outcome == Passed {
		ctx, cancel := qemu.WithTimeout(s.ctx, max(s.timeout, qemu.DefaultTimeout))
		defer cancel()
		if s.verdict = s.shutDown(ctx); s.verdict == nil {
			s.verdict = s.noUnexpected(s.fullLog())
		}
	}
	err := s.abandon()
	if outcome == Passed && s.verdict == nil {
		s.verdict = err
	}
	if outcome == Failed || s.verdict != nil {
		s.postMortem = s.examine()
	}
}

// shutDown leaves the emulated machine off, cleanly if it has a shell.
func (s *state) shutDown(ctx context.Context) error {
	m := s.machine.Load()
	on := s.on
	s.on = false
	switch {
	case !on:
		return nil
	case !m.Running():
		stop, _ := m.WaitStop(ctx) // it has stopped, so there is no wait to fail
		return fmt.Errorf("the machine had stopped (%s), which no waitstop expected", stop)
	case s.opts.onBoard():
		return errors.Join(s.settle(ctx), s.readDenials(ctx))
	case s.shell:
		return m.PowerOff(ctx)
	}
	return m.CutPower()
}

func (s *state) abandon() error {
	if m := s.machine.Load(); m != nil {
		return m.Close()
	}
	return nil
}

// A call is one line of a script.
type call struct {
	*testscript.TestScript
	ctx  context.Context
	neg  bool
	args []string
}

var errUsage = errors.New("usage")

// A command is a row of the language's table.
type command struct {
	usage     string
	min, max  int // arguments; max is -1 for any number
	negatable bool
	// offline commands need no machine.
	offline bool
	run     func(*call) error
}

func (s *state) commands() map[string]func(*testscript.TestScript, bool, []string) {
	table := map[string]command{
		"boot":     {usage: "[FLAGS]", max: -1, offline: true, run: s.boot},
		"reboot":   {usage: "[TARGET]", max: 1, run: s.reboot},
		"poweroff": {run: s.powerOff},
		"powercut": {run: s.powerCut},
		"corrupt":  {usage: "PARTITION OFFSET", min: 2, max: 2, run: s.corrupt},
		"poweron":  {usage: "[--wait WHAT]", max: 2, run: s.powerOn},
		"waitstop": {usage: "[poweroff|reboot|halt|panic]", max: 1, run: s.waitStop},

		"run":      {usage: "PROGRAM [ARG...]", min: 1, max: -1, negatable: true, run: s.run},
		"$":        {usage: "TEXT", min: 1, max: 1, negatable: true, run: s.runBlock},
		"su":       {usage: "PROGRAM [ARG...]", min: 1, max: -1, negatable: true, run: s.su},
		"status":   {usage: "N", min: 1, max: 1, negatable: true, run: s.checkStatus},
		"until":    {usage: "PROGRAM [ARG...]", min: 1, max: -1, run: s.until},
		"spawn":    {usage: "PROGRAM [ARG...]", min: 1, max: -1, run: s.spawn},
		"capture":  {usage: "NAME [RE]", min: 1, max: 2, offline: true, run: capture},
		"waitprop": {usage: "NAME VALUE", min: 2, max: 2, run: s.waitProp},
		"push":     {usage: "FILE PATH", min: 2, max: 2, run: s.push},
		"pull":     {usage: "PATH FILE", min: 2, max: 2, run: s.pull},
		"type":     {usage: "TEXT", max: -1, run: s.typeLine},

		"waitlog":  {usage: "[-count=N] RE", min: 1, max: 2, run: s.waitLog},
		"log":      {usage: "[-count=N] RE", min: 1, max: 2, negatable: true, run: s.checkLog},
		"denied":   {usage: "RE", max: 1, negatable: true, run: s.denied},
		"tolerate": {usage: "RE", min: 1, max: 1, offline: true, run: s.tolerate},
		"mark":     {run: s.setMark},
		"savelog":  {usage: "FILE", min: 1, max: 1, run: s.saveLog},

		"build":   {usage: "[IMAGE-FLAGS]", max: -1, negatable: true, offline: true, run: s.build},
		"gobuild": {usage: "[--board NAME] PACKAGE FILE", min: 2, max: 4, offline: true, run: s.goBuild},
		"plug":    {usage: "ID FILE", min: 2, max: 2, run: s.plug},
		"unplug":  {usage: "ID", min: 1, max: 1, run: s.unplug},
		"monitor": {usage: "COMMAND...", min: 1, max: -1, run: s.monitor},
		"timeout": {usage: "DURATION", min: 1, max: 1, offline: true, run: s.setTimeout},
	}
	cmds := map[string]func(*testscript.TestScript, bool, []string){}
	for name, cmd := range table {
		cmds[name] = func(ts *testscript.TestScript, neg bool, args []string) {
			ctx, cancel := qemu.WithTimeout(s.ctx, s.timeout)
			defer cancel()
			err := s.dispatch(cmd, &call{ts, ctx, neg, args})
			if errors.Is(err, errUsage) {
				ts.Fatalf("usage: %s %s", name, cmd.usage)
			}
			ts.Check(err)
		}
	}
	return cmds
}

func (s *state) dispatch(cmd command, c *call) error {
	switch {
	case len(c.args) < cmd.min || cmd.max >= 0 && len(c.args) > cmd.max:
		return errUsage
	case c.neg && !cmd.negatable:
		return errors.New(`this command cannot take "!"`)
	case !cmd.offline && s.machine.Load() == nil:
		return errors.New(`there is no machine: "boot" comes first`)
	case s.ctx.Err() != nil:
		return context.Cause(s.ctx)
	}
	if !s.opts.onBoard() {
		s.crashes.collect(c.ctx, s.machine.Load(), false) // before the command can take the machine down
	}
	return cmd.run(c)
}

func (s *state) setTimeout(c *call) error {
	d, err := time.ParseDuration(c.args[0])
	if err != nil || d <= 0 {
		return fmt.Errorf("%q is not a duration such as 30s or 5m", c.args[0])
	}
	s.timeout = d
	return nil
}
