package modules

import (
	"bytes"
	"errors"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

func files() map[string]string {
	return map[string]string{
		"modules.dep": "# depmod\nkernel/disk-a.ko: mid.ko base.ko\nmid.ko: base.ko\nbase.ko:\ncrc.ko:\nafter.ko: kernel/disk-a.ko\n" +
			"bad.ko:\nneeds_bad.ko: bad.ko\nbroken.ko:\noff.ko:\n",
		"modules.softdep":   "# depmod\nsoftdep disk_a pre: crypto-crc absent post: after\n",
		"modules.alias":     "# depmod\nalias pci:v01d*sv[0-9] disk_a\nalias crypto-crc crc\nalias usb:* bad\n",
		"modules.options":   "# ours\noptions disk-a speed=2\n",
		"modules.blocklist": "# ours\nblocklist bad\n",
		"modules.builtin":   "# depmod\nkernel/fs/inside.ko\n",
		"modules.load":      "# ours\nbad.ko\nbroken.ko\nmid.ko\n",
	}
}

// open returns a loader, and a function that tells what it has inserted and logged since the last call.
func open(t *testing.T, files map[string]string) (*Loader, func() string) {
	var record bytes.Buffer
	params := bootparams.Params{Cmdline: bootparams.ParseCmdline(`disk-a.name="x y" modprobe.blacklist=off`)}
	l := Open(klog.New("test", &record), params, texttest.Dir(t, files))
	l.insert = func(file, options string) error {
		if path.Base(file) == "broken.ko" {
			return errors.New("refused")
		}
		record.WriteString(strings.TrimSpace(path.Base(file)+" "+options) + ";")
		return nil
	}
	return l, func() string { return string(record.Next(record.Len())) }
}

func TestAliasInEveryForm(t *testing.T) {
	for form := range texttest.Forms("") {
		all := files()
		for name, text := range all {
			all[name] = texttest.Forms(text)[form]
		}
		l, inserted := open(t, all)
		for _, want := range []string{`base.ko;mid.ko;crc.ko;disk-a.ko speed=2 name="x y";after.ko;`, ""} {
			if err, got := l.Load("pci:v01d77sv3"), inserted(); err != nil || got != want {
				t.Errorf("%s: inserted %s; %v", form, got, err)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	l, inserted := open(t, files())
	for name, want := range map[string]error{
		"usb:v1": ErrBlocked, "needs_bad": ErrBlocked, "off": ErrBlocked, "pci:v02": ErrUnknown, "absent": ErrUnknown, "inside": nil,
	} {
		if err, got := l.Load(name), inserted(); !errors.Is(err, want) || got != "" {
			t.Errorf("%s: inserted %q; %v", name, got, err)
		}
	}
}

func TestListCarriesOn(t *testing.T) {
	l, inserted := open(t, files())
	err := l.LoadList("modules.load")
	if got := inserted(); !strings.HasSuffix(got, "base.ko;mid.ko;") || err == nil || !strings.HasSuffix(err.Error(), "modules.load:3: refused") {
		t.Errorf("inserted %s; %v", got, err)
	}
}

func TestBadLine(t *testing.T) {
	if _, logged := open(t, map[string]string{"modules.options": "\noptions\u00a0a b=1"}); !strings.Contains(logged(), "modules.options:2: no-break space") {
		t.Error("not reported")
	}
}

func FuzzCatalog(f *testing.F) {
	all := files()
	f.Add(all["modules.dep"], all["modules.softdep"], all["modules.alias"], all["modules.options"], "pci:v01dsv1")
	f.Fuzz(func(t *testing.T, dep, softdep, alias, options, name string) {
		c := newCatalog()
		c.parse("dep", dep, c.parseDep)
		c.parse("softdep", softdep, c.parseSoftdep)
		c.parse("alias", alias, c.parseAlias)
		c.parse("options", options, c.parseOptions)
		clear(c.dynamic) // they name programs
		seen := map[string]bool{}
		l := Loader{log: klog.New("test", new(bytes.Buffer)), catalog: c, loaded: map[string]bool{}, insert: func(file, _ string) error {
			if seen[file] && path.Ext(file) == ".ko" && c.modules[canonical(file)].file == file {
				t.Errorf("%s was inserted twice", file)
			}
			seen[file] = true
			return nil
		}}
		_ = l.Load(name)
	})
}

func TestListAtOnce(t *testing.T) {
	all := files()
	all["modules.load"] += "disk-a.ko\nbase.ko\n"
	l, _ := open(t, all)
	var mu sync.Mutex
	var order []string
	insert := l.insert
	l.insert = func(file, options string) error {
		mu.Lock()
		defer mu.Unlock()
		order = append(order, path.Base(file))
		return insert(file, options)
	}
	b := l.StartList("modules.load")
	if b.Wait(); b.Err == nil || b.Err.Error() != "refused" || b.Next() {
		t.Errorf("got %v", b.Err)
	}
	at := func(name string) int { return slices.Index(order, name+".ko") }
	if len(order) != 6 || at("base") > at("mid") || max(at("mid"), at("crc")) > at("disk-a") || at("disk-a") > at("after") || at("bad") >= 0 {
		t.Errorf("loaded %q", order)
	}
}

func TestAwaitLeavesTheOtherLinesLoading(t *testing.T) {
	l, _ := open(t, map[string]string{"modules.dep": "slow.ko:\ndm-quick.ko: base.ko\nbase.ko:\n", "modules.load": "slow.ko\ndm-quick.ko\n"})
	release, loaded := make(chan struct{}), make(chan string, 3)
	l.insert = func(file, _ string) error {
		if path.Base(file) == "slow.ko" {
			<-release
		}
		loaded <- path.Base(file)
		return nil
	}
	b := l.StartList("modules.load")
	b.Await(func(name string) bool { return name == "dm_quick" })
	early := len(loaded)
	close(release)
	if b.Wait(); early != 2 || len(loaded) != 3 || b.Err != nil {
		t.Errorf("%d modules after the one line and %d after both, want 2 and 3: %v", early, len(loaded), b.Err)
	}
}
