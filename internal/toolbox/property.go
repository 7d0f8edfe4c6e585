package toolbox

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/seinit/seinit/pkg/property"
)

func getprop(args []string) error {
	show, args, err := getpropArgs(args)
	if err != nil {
		return err
	}
	describe := func(name string) (string, error) {
		label, err := props.Label(name)
		if show == "-T" {
			return label.Type, err
		}
		return label.Context, err
	}
	if len(args) == 0 {
		list, err := props.List()
		out := bufio.NewWriter(os.Stdout)
		for _, p := range list {
			if show != "" && err == nil {
				p.Value, err = describe(p.Name)
			}
			fmt.Fprintf(out, "[%s]: [%s]\n", p.Name, p.Value)
		}
		return errors.Join(err, out.Flush())
	}
	get := props.Get
	if show != "" {
		get = describe
	}
	value, err := get(args[0])
	// Scripts rely on Android's way: what may not be read looks unset, and is no failure.
	if errors.Is(err, fs.ErrPermission) && show == "" {
		label, _ := props.Label(args[0])
		fmt.Fprintf(os.Stderr, "getprop: may not read %s, whose context is %s\n", args[0], label.Context)
	} else if err != nil {
		return err
	}
	if len(args) == 2 {
		value = cmp.Or(value, args[1])
	}
	_, err = fmt.Println(value)
	return err
}

// getpropArgs takes -T and -Z from anywhere before "--". After the name, other
// words that start with a dash are left alone, since a default may be "-1".
func getpropArgs(args []string) (show string, rest []string, err error) {
	for i, arg := range args {
		if arg == "--" {
			rest = append(rest, args[i+1:]...)
			break
		}
		switch {
		case (arg == "-T" || arg == "-Z") && show == "":
			show = arg
		case arg == "-T" || arg == "-Z" || arg == "-TZ" || arg == "-ZT":
			return "", nil, fmt.Errorf("%w: only one of -T and -Z may be given", ErrUsage)
		case strings.HasPrefix(arg, "-") && len(rest) == 0:
			return "", nil, fmt.Errorf("%w: unknown option %s", ErrUsage, arg)
		default:
			rest = append(rest, arg)
		}
	}
	if len(rest) > 2 {
		return "", nil, ErrUsage
	}
	return show, rest, nil
}

func setprop(args []string) error {
	if len(args) != 2 {
		return ErrUsage
	}
	return props.Set(args[0], args[1])
}

func watchprops(args []string) error {
	if len(args) != 0 {
		return ErrUsage
	}
	for p, err := range props.Watch(context.Background()) {
		if err == nil {
			_, err = fmt.Printf("%10d %s = '%s'\n", time.Now().Unix(), p.Name, p.Value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func control(action string, services []string) error {
	if len(services) == 0 {
		zygote, _ := props.Get("ro.zygote")
		if zygote == "" {
			return fmt.Errorf("%w: name a service, as this system runs no zygote", ErrUsage)
		}
		services = []string{"netd", "surfaceflinger", "audioserver", "zygote"}
		if zygote != "zygote32" && zygote != "zygote64" {
			services = append(services, "zygote_secondary")
		}
		if action == "stop" {
			slices.Reverse(services)
		}
	}
	for _, service := range services {
		err := props.Set("ctl."+action, service)
		if refusal, ok := errors.AsType[*property.SetError](err); ok {
			return fmt.Errorf("cannot %s %s: %s", action, service, refusal.Reason)
		} else if err != nil {
			return err
		}
	}
	return nil
}
