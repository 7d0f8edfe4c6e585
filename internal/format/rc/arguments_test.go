package rc

import (
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestParseMountAll(t *testing.T) {
	got, err := ParseMountAll([]string{"/fstab", "/a.rc", "--early"})
	if diff := cmp.Diff(MountAllArgs{"/fstab", MountEarly, []string{"/a.rc"}}, got); diff != "" || err != nil {
		t.Errorf("error %v, diff:\n%s", err, diff)
	}
	if got, err := ParseMountAll([]string{"--late"}); got.Fstab != "" || got.Phase != MountLate || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := ParseMountAll([]string{"--erly"}); err == nil {
		t.Error("an unknown option passed")
	}
}
