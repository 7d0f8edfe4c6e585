package rc

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/format/boolean"
	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/property/valid"
)

// This file reads the arguments of commands, for init, which runs them, and for seinit check.

// The flags that Flagged is given.
const (
	OnlyIfRunning = "--only-if-running" // of restart
	OnlyEnabled   = "--only-enabled"    // of class_restart
	Bootstrap     = "--bootstrap"       // of perform_apex_config
)

// Flagged reads "[FLAG] NAME".
func Flagged(flag string, args []string) (name string, set bool, err error) {
	if len(args) == 2 && args[0] != flag {
		err = fmt.Errorf("the only option is %s, not %q", flag, args[0])
	}
	return args[len(args)-1], len(args) == 2, err
}

// ParseOwner reads "[USER [GROUP]]". What is not given is -1.
func ParseOwner(table *ids.Table, names []string) (uid, gid int, err error) {
	uid, gid = -1, -1
	var id uint32
	if len(names) > 0 && names[0] != "-1" {
		id, err = User(table, names[0])
		uid = int(id)
	}
	if len(names) > 1 && names[1] != "-1" && err == nil {
		id, err = Group(table, names[1])
		gid = int(id)
	}
	return uid, gid, err
}

// Folder is what mkdir is asked for.
type Folder struct {
	Mode       uint32
	UID, GID   int
	Encryption Encryption // "" if it says nothing
}

// Encryption is the value of mkdir's encryption=.
type Encryption string

// The values that differ from Require.
const (
	EncryptNone    Encryption = "None"
	EncryptIfEmpty Encryption = "Attempt"
	EncryptOrEmpty Encryption = "DeleteIfNecessary"
)

// ParseMkdir reads "PATH [MODE [USER [GROUP [encryption=ACTION] [key=KEY]]]]".
func ParseMkdir(table *ids.Table, args []string) (f Folder, err error) {
	f.Mode = 0o755
	if len(args) > 1 {
		if f.Mode, err = Mode(args[1]); err != nil {
			return f, err
		}
	}
	if f.UID, f.GID, err = ParseOwner(table, args[min(len(args), 2):]); err != nil {
		return f, err
	}
	for _, option := range args[min(len(args), 4):] {
		switch option {
		case "encryption=Require", "encryption=Attempt", "encryption=DeleteIfNecessary", "encryption=None":
			f.Encryption = Encryption(option[len("encryption="):])
		case "key=ref", "key=per_boot_ref":
		default:
			return f, fmt.Errorf("%q is neither encryption=None|Require|Attempt|DeleteIfNecessary nor key=ref|per_boot_ref", option)
		}
	}
	return f, nil
}

// ParseWait reads the seconds of "wait PATH [SECONDS]".
func ParseWait(args []string) (time.Duration, error) {
	if len(args) < 2 {
		return 5 * time.Second, nil
	}
	seconds, err := strconv.ParseFloat(args[1], 64)
	if err != nil || !(seconds >= 0 && seconds < 1e9) {
		return 0, fmt.Errorf("%q is not a number of seconds", args[1])
	}
	return time.Duration(seconds * float64(time.Second)), nil
}

// CheckProperty checks the arguments of wait_for_prop.
func CheckProperty(name, value string) error {
	if err := valid.Name(name); err != nil {
		return err
	}
	return valid.Value(name, value)
}

// CheckSetprop checks the arguments of setprop.
func CheckSetprop(name, value string) error {
	switch {
	case strings.HasPrefix(name, "ctl."):
		return errors.New("an rc file does not set ctl.*: use start, stop or restart")
	case name == "selinux.restorecon_recursive":
		return errors.New("an rc file does not set this property: use restorecon_recursive")
	}
	return CheckProperty(name, value)
}

// CheckReadahead checks "PATH [--fully]".
func CheckReadahead(args []string) error {
	if len(args) > 1 && args[1] != "--fully" {
		return fmt.Errorf("readahead takes --fully, not %q", args[1])
	}
	return nil
}

// CheckBootchart checks the argument of bootchart.
func CheckBootchart(word string) error {
	if word != "start" && word != "stop" {
		return fmt.Errorf("bootchart takes start or stop, not %q", word)
	}
	return nil
}

// ParseLogLevel reads the argument of loglevel.
func ParseLogLevel(word string) (int64, error) { return Int(word, 0, 7) }

// ParseTimezone reads the argument of sysclktz, in minutes west.
func ParseTimezone(word string) (int64, error) { return Int(word, -15*60, 15*60) }

// KeyEntry is the kernel's struct kbentry.
type KeyEntry struct {
	table, index uint8
	value        uint16
}

// ParseKey reads "TABLE KEY VALUE".
func ParseKey(args []string) (KeyEntry, error) {
	table, err1 := Int(args[0], 0, 0xff)
	index, err2 := Int(args[1], 0, 0xff)
	value, err3 := Int(args[2], 0, 0xffff)
	return KeyEntry{uint8(table), uint8(index), uint16(value)}, errors.Join(err1, err2, err3)
}

// Phase selects the entries of mount_all by their latemount flag.
type Phase string

// The phases, named as in ro.boottime.init.mount_all.*.
const (
	MountDefault Phase = "default"
	MountEarly   Phase = "early"
	MountLate    Phase = "late"
)

// MountAllArgs are the arguments of the rc command mount_all.
type MountAllArgs struct {
	Fstab   string // "" for the default
	Phase   Phase
	Imports []string // rc files to read afterwards, up to Android 10
}

// ParseMountAll parses "[FSTAB [RC-PATH...]] [--early|--late]".
func ParseMountAll(words []string) (MountAllArgs, error) {
	args := MountAllArgs{Phase: MountDefault}
	for _, word := range words {
		switch {
		case word == "--early" || word == "--late":
			args.Phase = Phase(word[2:])
		case strings.HasPrefix(word, "--"):
			return args, fmt.Errorf("unknown option %q: want --early or --late", word)
		case args.Fstab == "":
			args.Fstab = word
		default:
			args.Imports = append(args.Imports, word)
		}
	}
	return args, nil
}

// CheckPowerctl checks a request for a shutdown.
func CheckPowerctl(request string) error {
	if verb, _, _ := strings.Cut(request, ","); verb != "reboot" && verb != "shutdown" {
		return fmt.Errorf("want reboot[,TARGET] or shutdown[,REASON], not %q", request)
	}
	return nil
}

// ParseBool reads the value of setenforce or setsebool.
func ParseBool(word string) (bool, error) {
	on, ok := boolean.Parse(strings.ToLower(word))
	if !ok {
		return false, fmt.Errorf("%q is neither 1 nor 0", word)
	}
	return on, nil
}
