package main

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/proptest"
)

func runLabelProperty(root, stdin string, names ...string) (stdout, stderr string, err error) {
	var out, log strings.Builder
	cmd := newRoot()
	cmd.SetIn(strings.NewReader(stdin))
	cmd.SetOut(&out)
	cmd.SetErr(&log)
	cmd.SetArgs(append([]string{"label", "property", "--root", root}, names...))
	err = cmd.Execute()
	return out.String(), log.String(), err
}

func TestLabelPropertyAnswersAsAndroid11Did(t *testing.T) {
	contexts, types := proptest.Getprop(t, "-Z"), proptest.Getprop(t, "-T")
	var names, want strings.Builder
	for _, name := range slices.Sorted(maps.Keys(contexts)) {
		names.WriteString(name + "\r\n")
		want.WriteString(name + "\t" + contexts[name] + "\t" + types[name] + "\n")
	}
	if got, _, err := runLabelProperty(corpus.Path(t, "android-11"), names.String()); got != want.String() || err != nil {
		t.Errorf("got %v and\n%s", err, got)
	}
}

func TestLabelPropertyGivesNoAnswerFromFaultyFiles(t *testing.T) {
	root := proptest.Tree(t, map[string]string{"/property_contexts": "a. u:object_r:a:s0\nb. u:object_r:b:s0;\n"})
	if out, log, err := runLabelProperty(root.Dir(), "", "a.x"); out != "" || err == nil || !strings.Contains(log, "property_contexts:2: error: ") {
		t.Errorf("got %q, %q, %v", out, log, err)
	}
}

func TestLabelProperty(t *testing.T) {
	root := proptest.Tree(t, map[string]string{
		"/system/etc/selinux/plat_property_contexts":   "* u:object_r:any:s0\na. u:object_r:a:s0\n",
		"/vendor/etc/selinux/vendor_property_contexts": "a.on u:object_r:on:s0 exact bool\n",
	})
	want := "a.on\tu:object_r:on:s0\tbool\na.only\tu:object_r:a:s0\tstring\nb\tu:object_r:any:s0\tstring\n"
	if got, log, err := runLabelProperty(root.Dir(), "a.on\r\na.only\nb"); got != want || err != nil {
		t.Errorf("got %v and\n%s%s", err, got, log)
	}
}
