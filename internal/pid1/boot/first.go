package boot

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/footprint"
	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/internal/pid1/firststage"
	"github.com/seinit/seinit/internal/pid1/policyload"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/selinux/restorecon"
	"github.com/seinit/seinit/pkg/tree"
)

// The variables, Android's, in which the early stages leave their start times, in nanoseconds.
const (
	firstStageVariable = "FIRST_STAGE_STARTED_AT"
	selinuxVariable    = "SELINUX_STARTED_AT"
)

func leaveTime(variable string, t time.Duration) {
	_ = os.Setenv(variable, strconv.FormatInt(int64(t), 10)) // fails only for a bad name
}

// takeTime returns what leaveTime left, or else, and keeps it from the services.
func takeTime(variable string, otherwise time.Duration) time.Duration {
	n, err := strconv.ParseInt(os.Getenv(variable), 10, 64)
	_ = os.Unsetenv(variable)
	if err != nil {
		return otherwise
	}
	return time.Duration(n)
}

func (s *system) firstStage(started time.Duration) error {
	leaveTime(firstStageVariable, started)
	s.log.Infof("init first stage started!")
	if err := firststage.Run(s.log, s.params); err != nil {
		return err
	}
	if err := cmp.Or(s.slot.CheckFallback(s.root.Debuggable), s.slot.CheckProgram("/system/bin/init")); err != nil {
		return err
	}
	s.profile = release.Detect(s.root) // of the system, where it was the ramdisk's
	return s.selinuxSetup()
}

// selinuxSetup loads the policy, and leaves the kernel's domain by the only way there is: an exec.
func (s *system) selinuxSetup() error {
	leaveTime(selinuxVariable, timeline.Now())
	if err := policyload.Setup(s.log, s.params, &s.prefetcher); err != nil {
		return err
	}
	program := "/system/bin/init"
	if unix.Access(program, unix.F_OK) != nil {
		program = "/init"
	}
	if context, _ := selinux.TargetLabel(program); selinux.Type(context) != "init_exec" && s.usesSELinux() {
		// A ramdisk has no labels of its own.
		labels, _ := label.Load(tree.Device())
		if err := restorecon.Restore(labels, tree.Device().Resolve(program), restorecon.Options{}); err != nil {
			s.log.Errorf("%s is labelled %s and cannot be relabelled: %v", program, context, err)
		}
	}
	// Go's runtime opens a file before main that these policies deny to init. With no
	// descriptor to spare it gives up before the policy is asked, and then raises the limit.
	if files := new(syscall.Rlimit); !s.profile.Own() && s.profile.Has(release.NoHugePageProbe) && syscall.Getrlimit(unix.RLIMIT_NOFILE, files) == nil {
		defer syscall.Setrlimit(unix.RLIMIT_NOFILE, files) //nolint:errcheck // in case the exec fails
		_ = syscall.Setrlimit(unix.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 3, Max: files.Max})
	}
	var err error
	footprint.WithSlack(footprint.SysmonSlack(), func() {
		err = syscall.Exec(program, []string{program, secondStageArg}, append([]string{footprint.Env}, os.Environ()...))
	})
	return fmt.Errorf("cannot run %s: %w. %s", program, err, transitionRemedy(program))
}

func (s *system) usesSELinux() bool {
	return s.params.Get("selinux") != string(policyload.Disabled) || policyload.BootMode(tree.Device(), s.params) != policyload.Disabled
}

func transitionRemedy(program string) string {
	context, err := selinux.TargetLabel(program)
	if err != nil {
		context = "nothing"
	}
	return fmt.Sprintf("%s is labelled %s. Label it u:object_r:init_exec:s0 in file_contexts, "+
		"and give the policy domain_auto_trans(kernel, init_exec, init)", program, context)
}

// ownContext returns init's context, once it is sure to have left the kernel's.
func ownContext() (string, error) {
	context, err := selinux.Context()
	switch {
	case err != nil:
		return "", fmt.Errorf("cannot tell init's own domain: %w", err)
	case context == "kernel":
		return "", fmt.Errorf("no policy is loaded. Start init without the argument %s", secondStageArg)
	case selinux.Type(context) == "kernel":
		return "", fmt.Errorf("init is still in the kernel domain (%s) after the exec. %s", context, transitionRemedy(os.Args[0]))
	}
	return context, nil
}
