package toolbox

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/boolean"
	"github.com/seinit/seinit/pkg/selinux"
)

func getenforce(args []string) error {
	if len(args) > 0 {
		return ErrUsage
	}
	on, err := selinux.Enforcing()
	context, _ := selinux.Context() // without a policy, it is the bare word "kernel"
	switch {
	case errors.Is(err, fs.ErrNotExist), context == "kernel":
		fmt.Println("Disabled")
	case err != nil:
		return err
	case on:
		fmt.Println("Enforcing")
	default:
		fmt.Println("Permissive")
	}
	return nil
}

func setenforce(args []string) error {
	if len(args) != 1 {
		return ErrUsage
	}
	switch strings.ToLower(args[0]) {
	case "1", "enforcing":
		return explainRefusal(selinux.SetEnforcing(true), "setenforce")
	case "0", "permissive":
		return explainRefusal(selinux.SetEnforcing(false), "setenforce")
	}
	return fmt.Errorf("%w: no mode %q", ErrUsage, args[0])
}

func getsebool(names []string) (err error) {
	if len(names) == 0 {
		return ErrUsage
	}
	if len(names) == 1 && names[0] == "-a" {
		if names, err = selinux.Booleans(); err != nil {
			return err
		}
	}
	for _, name := range names {
		on, failed := selinux.Boolean(name)
		switch {
		case failed != nil:
			err = errors.Join(err, failed)
		case on:
			fmt.Println(name, "--> on")
		default:
			fmt.Println(name, "--> off")
		}
	}
	return err
}

func setsebool(args []string) error {
	if len(args) == 2 && !strings.Contains(args[0], "=") {
		args = []string{args[0] + "=" + args[1]}
	}
	if len(args) == 0 {
		return ErrUsage
	}
	values := map[string]bool{}
	for _, arg := range args {
		name, word, _ := strings.Cut(arg, "=")
		var ok bool
		if values[name], ok = boolean.Parse(strings.ToLower(word)); !ok {
			return fmt.Errorf("%w: %q is not NAME=on or NAME=off", ErrUsage, arg)
		}
	}
	return explainRefusal(selinux.SetBooleans(values), "setbool")
}

func loadPolicy(args []string) error {
	if len(args) != 1 {
		return ErrUsage
	}
	policy, err := os.ReadFile(args[0])
	if err != nil {
		return err
	}
	if err := selinux.LoadPolicy(policy); err != nil {
		return fmt.Errorf("%s: %w", args[0], explainRefusal(err, "load_policy"))
	}
	return nil
}

// explainRefusal says what a caller that selinuxfs turned away would need.
func explainRefusal(err error, permission string) error {
	if !errors.Is(err, fs.ErrPermission) {
		return err
	}
	context, _ := selinux.Context()
	return fmt.Errorf("%w: this takes root, and the rule \"allow %s kernel:security %s;\"", err, selinux.Type(context), permission)
}

func runcon(args []string) error {
	if len(args) < 2 || args[0] == "" {
		return ErrUsage
	}
	program, err := exec.LookPath(args[1])
	if errors.Is(err, exec.ErrNotFound) {
		return err
	} else if err != nil {
		program = args[1] // the kernel's verdict is the one that counts
	}
	reached := false
	err = selinux.WithExec(args[0], func() error {
		reached = true
		return syscall.Exec(program, args[1:], os.Environ())
	})
	switch {
	case !reached && errors.Is(err, syscall.EINVAL):
		return fmt.Errorf("%s is not a context of this policy", args[0])
	case errors.Is(err, fs.ErrPermission):
		own, _ := selinux.Context()
		label, _ := selinux.TargetLabel(program)
		return fmt.Errorf("%s: %w: the policy needs domain_trans(%s, %s, %s), and the caller process { setexec }",
			program, err, selinux.Type(own), selinux.Type(label), selinux.Type(args[0]))
	}
	return fmt.Errorf("%s: %w", program, err)
}
