package policyload

import (
	"testing"

	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

func TestOnlyTheImageGrantsALesserMode(t *testing.T) {
	debug := texttest.Tree(t, map[string]string{"/system/build.prop": "ro.debuggable=1\n"})
	release := texttest.Tree(t, map[string]string{"/system/build.prop": "ro.debuggable=0\n", "/vendor/build.prop": "ro.debuggable=1\n"})
	for _, asked := range []Mode{Enforcing, Permissive, Disabled} {
		params := bootparams.Params{Cmdline: bootparams.ParseCmdline("androidboot.debuggable=1 ro.debuggable=1 androidboot.selinux=" + string(asked))}
		if got := BootMode(debug, params); got != asked {
			t.Errorf("a debug image asked for %s is %s", asked, got)
		}
		if got := BootMode(release, params); got != Enforcing {
			t.Errorf("a release image asked for %s is %s", asked, got)
		}
	}
}
