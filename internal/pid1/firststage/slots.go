package firststage

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/linux/modules"
	"github.com/seinit/seinit/internal/linux/uevent"
)

// watchdogVariable holds the descriptor of the watchdog that guards the start of a trial.
const watchdogVariable = "INIT_TRIAL_WATCHDOG"

// guardTrial has the kernel restart if a slot on trial hangs before the second stage can judge it.
// It takes the software watchdog, and leaves the board's own to watchdogd.
func (s *stage) guardTrial() error {
	const seconds = 60
	if s.params.Get(slots.TrialParam) != "1" {
		return nil
	}
	if err := modules.Open(s.log, s.params, "/lib/modules").Load("softdog"); err != nil {
		return err
	}
	// It is the only one that hangs on no hardware.
	found, _ := filepath.Glob("/sys/devices/virtual/watchdog/watchdog*")
	if found == nil {
		return errors.New("the kernel has no software watchdog")
	}
	const node = "/dev/trial_watchdog"
	if err := uevent.MakeNode(node, unix.S_IFCHR, found[0]); err != nil {
		return err
	}
	defer os.Remove(node)
	fd, err := unix.Open(node, unix.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(unix.IoctlSetPointerInt(fd, unix.WDIOC_SETTIMEOUT, seconds), os.Setenv(watchdogVariable, strconv.Itoa(fd)))
}

// EndGuard stops the watchdog that the first stage has started for a trial, if any.
func EndGuard() error {
	fd, err := strconv.Atoi(os.Getenv(watchdogVariable))
	if err != nil {
		return nil
	}
	_, err = unix.Write(fd, []byte("V"))
	return errors.Join(err, unix.Close(fd), os.Unsetenv(watchdogVariable))
}

// hasSlots reports whether seinit's own loader script has chosen the slot.
func (s *stage) hasSlots() bool { return s.params.Get(slots.TrialParam) != "" }

// aliasState comes early, so that a failure of this stage can be noted.
func (s *stage) aliasState() error {
	if !s.hasSlots() {
		return nil
	}
	return s.alias(map[string]string{slots.StateNode: slots.Partition})
}

// aliasSlots gives the partitions that a vbmeta names their nodes as those of the running slot and the idle one.
func (s *stage) aliasSlots(v *avb.VBMeta) error {
	if !s.hasSlots() || v == nil {
		return nil
	}
	running, nodes := slots.Parse(s.mounts.SlotSuffix()), map[string]string{}
	for _, name := range append(v.Partitions(), avb.Partition) {
		nodes[slots.RunningDir+name], nodes[slots.IdleDir+name] = running.Of(name), running.Other().Of(name)
	}
	return s.alias(nodes)
}

// alias makes second nodes for partitions. Their group is the shell's, and only the policy keeps all but ota from them.
func (s *stage) alias(nodes map[string]string) error {
	const shell = 2000
	var links []string
	for _, partition := range nodes {
		links = append(links, byName+partition)
	}
	if _, err := s.waitForBlock(links, deviceWait); err != nil {
		return err
	}
	for node, partition := range nodes {
		var st unix.Stat_t
		if err := errors.Join(
			unix.Stat(byName+partition, &st), os.MkdirAll(path.Dir(node), 0o755),
			unix.Mknod(node, unix.S_IFBLK, int(st.Rdev)), os.Chown(node, 0, shell), os.Chmod(node, 0o660),
		); err != nil {
			return fmt.Errorf("make %s: %w", node, err)
		}
	}
	return nil
}
