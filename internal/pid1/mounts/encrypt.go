package mounts

import (
	"bytes"
	"cmp"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/factory"
	"github.com/seinit/seinit/internal/linux/fscrypt"
	"github.com/seinit/seinit/pkg/fstab"
)

// The key of /data is derived from a secret, which the product's program prints, and from a salt.
// The salt lies in a footer behind the file system, where nothing else writes, so that no power cut
// can harm it and a reset knows where to destroy it. For that reason the file system never grows.
const (
	keyWait = 30 * time.Second

	footerFormat = "seinit-data-key 1\n"
	footerSize   = 64 << 10
	saltSize     = 32
)

// encrypts reports whether a volume is one that init encrypts itself. A product that names a key program
// means /data to be encrypted, even if its fstab is the board's and has no flag for that.
func (m *Manager) encrypts(v fstab.Volume) bool {
	return m.cfg.Profile.Own() && v[0].MountPoint == dataDir && m.property(factory.KeyProgramProperty) != ""
}

// mountEncrypted leaves the volume unmounted and unformatted unless it has the right key.
func (m *Manager) mountEncrypted(e fstab.Entry) error {
	policy, err := fscrypt.ParseModes(e.EncryptionModes)
	if err != nil {
		return err
	}
	if e.Type != kindExt || !e.Formattable {
		return errors.New("an encrypted /data must be ext4, with the flag formattable")
	}
	secret, err := m.secret()
	if err != nil {
		return err
	}
	defer clear(secret)
	plain := e
	plain.Encryption, plain.EncryptionModes = "", ""
	e.EncryptionModes = cmp.Or(e.EncryptionModes, "aes-256-xts") // with no Encryption left to demand, this has a format allow for it
	e.Encryption, e.Grow, e.Resize, e.Length = "", false, false, min(e.Length, 0)-footerSize
	mount := func() (contents, error) {
		if _, err := m.mountFirst(fstab.Volume{e}, dataDir); err != nil {
			return contents{}, err
		}
		c, err := inspect(e.Device)
		if err != nil { // left mounted without its key, it would be written in clear
			err = errors.Join(err, unix.Unmount(dataDir, 0))
		}
		return c, err
	}
	c, err := mount()
	if err == nil && !c.encrypt {
		unused := isUnused(dataDir)
		if err := unix.Unmount(dataDir, 0); err != nil {
			return err
		}
		if !unused {
			m.log.Errorf("%s: /data has files from before it was to be encrypted, so it stays in clear until a factory reset", e.Pos)
			m.setOnce("ro.crypto.state", "unencrypted")
			_, err = m.mountFirst(fstab.Volume{plain}, dataDir)
			return err
		}
		if err = errors.Join(markForReset(e), m.finishReset(e)); err == nil { // it is as flashed, with no room for the footer
			c, err = mount()
		}
	}
	if err != nil {
		return err
	}
	// Not even a panic may leave it mounted without its key, as it would then be written in clear.
	if err := m.log.Guard("unlocking /data", func() error { return m.unlock(e.Device, footerAt(c), secret, policy) }); err != nil {
		return errors.Join(err, unix.Unmount(dataDir, 0))
	}
	m.setOnce("ro.crypto.type", "file")
	m.setOnce("ro.crypto.state", "encrypted")
	return nil
}

// isUnused counts what a checker has rescued too.
func isUnused(dir string) bool {
	entries, err := os.ReadDir(dir)
	return err == nil && !slices.ContainsFunc(entries, func(e os.DirEntry) bool { return e.Name() != "lost+found" || !isUnused(dir+"/"+e.Name()) })
}

func footerAt(c contents) int64 { return c.blocks*c.blockSize + markBlocks*formatBlock }

// secret runs the product's program. What it prints is logged only if it fails.
func (m *Manager) secret() ([]byte, error) {
	var status int
	var output string
	program := m.property(factory.KeyProgramProperty)
	if err := m.log.Within(keyWait, program, func() (err error) { status, output, err = m.cfg.Run([]string{program}); return err }); err != nil {
		return nil, fmt.Errorf("no key: %w", err)
	}
	var secrets [][]byte
	said := fmt.Sprint("it ended with status ", status)
	for line := range strings.Lines(output) {
		if secret, err := hex.DecodeString(strings.TrimSpace(line)); err == nil && len(secret) >= 32 {
			secrets = append(secrets, secret)
		} else if status != 0 {
			said = strings.TrimSpace(line)
		}
	}
	switch {
	case status != 0:
		return nil, fmt.Errorf("no key from %s: %s", path.Base(program), said)
	case len(secrets) != 1:
		return nil, fmt.Errorf("no key: %s must print one line of 64 or more hexadecimal digits", program)
	}
	return secrets[0], nil
}

// unlock gives the kernel the key. On a new file system it first makes the salt, and then fscrypt.ReferenceDir.
func (m *Manager) unlock(device string, footer int64, secret []byte, policy fscrypt.Policy) error {
	known, err := fscrypt.Of(fscrypt.ReferenceDir)
	isNew := errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODATA)
	if err != nil && !isNew {
		return err
	}
	salt, err := readSalt(device, footer)
	if salt == nil && err == nil {
		if !isUnused(dataDir) {
			return errors.New("the salt of its key is lost, so only a factory reset can bring it back")
		}
		salt, err = makeSalt(device, footer)
	}
	if err != nil {
		return err
	}
	key, err := hkdf.Key(sha256.New, secret, salt, footerFormat, fscrypt.KeySize)
	if err != nil {
		return err
	}
	defer clear(key)
	if err := policy.AddKey(dataDir, [fscrypt.KeySize]byte(key)); err != nil {
		return err
	}
	if !isNew && known.Master_key_identifier != policy.Master_key_identifier {
		return errors.New("wrong key: it was encrypted with another")
	} else if !isNew {
		return nil
	}
	// Somebody may have removed fscrypt.ReferenceDir, and then the other folders know the key.
	entries, _ := os.ReadDir(dataDir)
	for _, e := range entries {
		if other, err := fscrypt.Of(dataDir + "/" + e.Name()); err == nil && other.Master_key_identifier != policy.Master_key_identifier {
			return errors.New("wrong key: it was encrypted with another")
		}
	}
	if err := m.cfg.Relabel(dataDir); err != nil { // a format leaves it with none
		return err
	}
	if err := os.Mkdir(fscrypt.ReferenceDir, 0o700); err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	return policy.Apply(fscrypt.ReferenceDir)
}

// The footer has two copies of footerFormat, the salt, and the SHA-256 of those.
func footerRecord(salt []byte) []byte {
	record := append([]byte(footerFormat), salt...)
	sum := sha256.Sum256(record)
	return append(record, sum[:]...)
}

// readSalt returns nil if there is none.
func readSalt(device string, at int64) ([]byte, error) {
	f, err := os.Open(device)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	for _, at := range []int64{at, at + footerSize/2} {
		record := make([]byte, len(footerFormat)+saltSize+sha256.Size)
		_, failure := f.ReadAt(record, at)
		if salt := record[len(footerFormat):][:saltSize]; bytes.Equal(record, footerRecord(salt)) {
			return salt, nil
		}
		err = errors.Join(err, failure)
	}
	return nil, err
}

func makeSalt(device string, at int64) ([]byte, error) {
	salt, footer := make([]byte, saltSize), make([]byte, footerSize)
	_, _ = rand.Read(salt) // it never fails
	copy(footer, footerRecord(salt))
	copy(footer[footerSize/2:], footerRecord(salt))
	return salt, overwrite(device, at, footer)
}
