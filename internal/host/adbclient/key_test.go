package adbclient

import (
	"os"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/adb"
)

func TestTheUsersKeyIsMadeOnceAndNeverReplaced(t *testing.T) {
	t.Setenv("HOME", t.TempDir())
	public := func() (file, text string) {
		file, err := UserKey()
		data, _ := os.ReadFile(file)
		if _, fault := adb.ParseKeys(file, string(data)); err != nil || fault != nil {
			t.Fatal(err, fault)
		}
		return file, string(data)
	}
	file, first := public()
	private := strings.TrimSuffix(file, ".pub")
	if info, err := os.Stat(private); err != nil || info.Mode() != 0o600 {
		t.Errorf("the private key: %v, %v", info, err)
	}
	// Later releases of adb keep only the private half.
	_ = os.Remove(file)
	if _, again := public(); again != first {
		t.Error("the key has changed")
	}
	_ = os.Remove(private)
	if _, err := UserKey(); err == nil {
		t.Error("a key that nobody can sign with was offered")
	}
}
