package builtins

import (
	"errors"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/linux/fscrypt"
)

// encrypt is mkdir's part in an encrypted /data. As on Android, a folder directly in it is encrypted unless mkdir says otherwise.
func (l *Local) encrypt(name string, action rc.Encryption) error {
	if action == rc.EncryptNone || action == "" && (path.Dir(name) != "/data" || path.Base(name) == "lost+found") {
		return nil
	}
	if !strings.HasPrefix(name, "/data/") || unix.Access(fscrypt.ReferenceDir, unix.F_OK) != nil {
		if action != "" && l.firstReport("mkdir") {
			l.Log.Warnf("mkdir's encryption= needs an encrypted /data: %s and others like it are not encrypted", name)
		}
		return nil
	}
	if _, err := fscrypt.Of(name); err == nil {
		return nil
	}
	policy, err := fscrypt.Of(fscrypt.ReferenceDir)
	if errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EOPNOTSUPP) {
		return nil // somebody else's folder of that name
	} else if err != nil {
		return err
	}
	if action == rc.EncryptOrEmpty {
		entries, _ := os.ReadDir(name)
		for _, e := range entries {
			_ = os.RemoveAll(name + "/" + e.Name()) // what stays makes the next step fail
		}
	}
	if err = policy.Apply(name); action == rc.EncryptIfEmpty && errors.Is(err, unix.ENOTEMPTY) {
		return nil
	}
	return err
}
