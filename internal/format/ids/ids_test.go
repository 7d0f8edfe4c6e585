package ids

import (
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestNames(t *testing.T) {
	for form, passwd := range texttest.Forms("# users\nvendor_a::2901:2901::/:/bin/sh\nsystem::2902:2902::/:/bin/sh\nvendor_bad::x:\n") {
		table, problems := Load(texttest.Tree(t, map[string]string{"vendor/etc/passwd": passwd, "odm/etc/group": "odm_g::6500:\n"}))
		if len(problems) != 1 || !strings.Contains(problems[0].Error(), `passwd:4: "x" is not an id`) {
			t.Errorf("%s: %v", form, problems)
		}
		for name, want := range map[string]uint32{
			"root": 0, "system": 1000, "shell": 2000, "nobody": 9999, "1234": 1234, "vendor_a": 2901, "oem_5000": 5000,
			"u0_a15": 10015, "u10_a1": 1010001, "u10_system": 1001000, "u0_i3": 90003,
			"virtmanager": 1081, "virtualizationservice": 1081, "overflowuid": 65534,
		} {
			if got, err := table.User(name); got != want || err != nil {
				t.Errorf("%s: user %s = %d, %v", form, name, got, err)
			}
		}
		for name, want := range map[string]uint32{"virtmanager": 1081, "odm_g": 6500, "vendor_a": 2901, "all_a5": 50005, "u0_a5_cache": 20005} {
			if got, err := table.Group(name); got != want || err != nil {
				t.Errorf("%s: group %s = %d, %v", form, name, got, err)
			}
		}
		for _, name := range []string{"", "_", "-1", "4294967295", "odm_g", "oem_1", "u0_", "u0_a10000", "u0_a5_cache", "all_a5"} {
			if id, err := table.User(name); err == nil {
				t.Errorf("%q is user %d", name, id)
			}
		}
	}
}

func TestEveryIDComesBackFromItsName(t *testing.T) {
	var table Table
	for id := uint32(0); id < 3*PerUser; id += 37 {
		uid, _ := table.User(table.UserName(id))
		gid, _ := table.Group(table.GroupName(id))
		if uid != id || gid != id {
			t.Fatalf("%d is user %s (%d) and group %s (%d)", id, table.UserName(id), uid, table.GroupName(id), gid)
		}
	}
}
