package builtins

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
)

func (s *System) configureAPEXes(args []string) error {
	_, bootstrap, err := rc.Flagged(rc.Bootstrap, append(args, ""))
	if err != nil {
		return err
	}
	return s.APEXes.Configure(bootstrap)
}

// initUser0 has vold make the first user's folders. Without vold there are no users.
func (s *System) initUser0([]string) error {
	const vdc = "/system/bin/vdc"
	if errors.Is(unix.Access(vdc, unix.F_OK), unix.ENOENT) {
		return nil
	}
	return toItsEnd("exec")(s, []string{vdc, "--wait", "cryptfs", "init_user0"})
}

// installKey has nothing to do for a /data that is not encrypted.
func (s *System) installKey([]string) error {
	if s.Properties.Get("ro.crypto.type") == "file" {
		return fmt.Errorf("%w (%s)", errUnsupported, rc.NeedsEncryption)
	}
	return nil
}
