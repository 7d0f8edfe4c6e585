package propertyservice

import (
	"fmt"
	"io"
	"maps"
	"os"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/property/area"
	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/testkit/corpus"
	"github.com/seinit/seinit/internal/testkit/proptest"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// android11 returns that release's contexts and .prop files, with each entry and
// setting repeated under other names until there are so many copies.
func android11(t testing.TB, copies int) map[string]string {
	root, err := tree.Open(corpus.Path(t, "android-11"))
	must(t, err)
	files := map[string]string{}
	for _, name := range append(root.ContextFiles("property_contexts"), "/system/etc/prop.default", "/system/build.prop",
		"/system_ext/build.prop", "/vendor/default.prop", "/vendor/build.prop", "/odm/etc/build.prop", "/product/build.prop") {
		text, err := root.ReadText(name)
		if os.IsNotExist(err) {
			continue
		}
		must(t, err)
		all := []string{text}
		for i := 1; i < copies; i++ {
			for _, line := range source.Lines(name, text) {
				if !strings.HasPrefix(line, "import ") {
					all = append(all, fmt.Sprint("ro.copy", i, ".", strings.TrimSpace(line)))
				}
			}
		}
		files[name] = strings.Join(all, "\n")
	}
	return files
}

// The observed boot had no .prop file but the platform's, and was not debuggable.
func TestBootsWithTheValuesThatAndroid11Had(t *testing.T) {
	files := android11(t, 1)
	maps.DeleteFunc(files, func(name, _ string) bool {
		return strings.Contains(name, ".prop") || strings.HasSuffix(name, "prop.default")
	})
	files["/system/build.prop"] = android11(t, 1)["/system/build.prop"] + "\nro.debuggable=0"
	r := stoppedRig(t, files, func(c *Config, _ *system) { c.Params.Cmdline = bootparams.ParseCmdline("androidboot.console=ttyAMA0") })
	list, err := r.client.List()
	must(t, err)
	observed := proptest.Getprop(t, "-Z")
	for _, p := range list {
		if _, ok := observed[p.Name]; !ok {
			t.Errorf("Android had no %s", p.Name)
		}
	}
	theirs, err := area.Open(proptest.Raw(t, "u_object_r_exported2_default_prop_s0"))
	must(t, err)
	for p := range theirs.All {
		value, _ := p.Read()
		r.want(p.Name(), value)
	}
}

func BenchmarkStart(b *testing.B) {
	for _, copies := range []int{1, 10} {
		b.Run(fmt.Sprint(copies, "x"), func(b *testing.B) {
			root := proptest.Tree(b, android11(b, copies))
			config := Config{Root: root, Log: klog.New("init", io.Discard), NoSELinux: true}
			b.ReportAllocs()
			for b.Loop() {
				b.StopTimer()
				must(b, os.RemoveAll(root.Path("/dev")))
				must(b, os.Mkdir(root.Path("/dev"), 0o755))
				b.StartTimer()
				v, err := create(config, system{})
				must(b, err)
				v.Ready()
				for _, fd := range append(v.spare, v.epoll, v.listeners[0], v.listeners[1]) {
					closeFD(fd)
				}
			}
		})
	}
}
