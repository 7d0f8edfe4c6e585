package propertyservice

import (
	"fmt"
	"maps"
	"net"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/pid1/propertyservice/persist"
)

func (r *rig) wantStored(want map[string]string) {
	r.t.Helper()
	if got, err := persist.New(r.root.Path(persist.Dir), r.log).Load(); err != nil || !maps.Equal(got, want) {
		r.t.Errorf("the disk holds %v, %v; want %v", got, err, want)
	}
}

func TestStoredValuesBeatDefaults(t *testing.T) {
	for _, debug := range []bool{false, true} {
		r := newRig(t, map[string]string{
			"/default.prop":                  "persist.debug.a=default\npersist.debug.b=default",
			"/data/property/persist.debug.a": "stored",
			"/data/local.prop":               "persist.debug.a=local\ndebug.local=1",
		}, func(c *Config, _ *system) { c.Debug = debug })
		r.set("persist.debug.early", "1", wire.Success, "")
		must(t, r.LoadPersistent())
		r.want("persist.debug.a", "stored")
		r.want("persist.debug.b", "default")
		r.want("debug.local", map[bool]string{true: "1"}[debug])
		r.want("ro.persistent_properties.ready", "true")
		r.set("persist.debug.c", "client", wire.Success, "")
		must(t, r.Set("persist.sys.d", "init"))
		must(t, r.Set("next_boot.persist.sys.d", "no context of its own, so not staged"))
		r.Flush()
		r.wantStored(map[string]string{"persist.debug.a": "stored", "persist.debug.c": "client", "persist.sys.d": "init"})
	}
}

func TestSlowDisk(t *testing.T) {
	disk, gate := newGatedDisk()
	r := newRig(t, nil, gate)
	must(t, r.LoadPersistent())
	first := r.send("shell", "persist.debug.a", "1")
	<-disk.entered

	// Meanwhile the value is not visible, others are served, and one peer cannot take every place.
	r.want("persist.debug.a", "")
	var flood []net.Conn
	for i := range maxBacklogPerPeer {
		flood = append(flood, r.send("app", "persist.debug.b", fmt.Sprint(i)))
		r.set("debug.x", "1", wire.Success, "")
	}
	r.reply(r.send("app", "persist.debug.b", "too many"), wire.SetFailed, "too many requests")
	second := r.send("shell", "persist.debug.c", "3")
	r.set("debug.x", "2", wire.Success, "")

	disk.open()
	for _, conn := range append(flood, first, second) {
		r.reply(conn, wire.Success, "")
	}
	last := fmt.Sprint(maxBacklogPerPeer - 1)
	r.want("persist.debug.b", last)
	r.wantStored(map[string]string{"persist.debug.a": "1", "persist.debug.b": last, "persist.debug.c": "3"})
	if n := len(disk.entered); n != 1 {
		t.Errorf("those who waited took %d writes, want 1", n)
	}
}

func TestInitOvertakesAWriteInProgress(t *testing.T) {
	disk, gate := newGatedDisk()
	r := newRig(t, nil, gate)
	must(t, r.LoadPersistent())
	client := r.send("shell", "persist.debug.a", "client")
	<-disk.entered
	must(t, r.Set("persist.debug.a", "init"))
	disk.open()
	r.reply(client, wire.Success, "")
	r.Flush()
	r.want("persist.debug.a", "init")
	r.wantStored(map[string]string{"persist.debug.a": "init"})
}

func TestFailedWriteChangesNothing(t *testing.T) {
	disk, gate := newGatedDisk()
	r := newRig(t, map[string]string{"/data/property/persist.debug.a": "old"}, gate)
	must(t, r.LoadPersistent())
	client := r.send("shell", "persist.debug.a", "new")
	disk.result <- unix.ENOSPC
	r.reply(client, wire.SetFailed, "no space left on device")
	r.want("persist.debug.a", "old")

	// Init's own value is tried again with the next write.
	must(t, r.Set("persist.sys.b", "init"))
	disk.result <- unix.EROFS
	must(t, r.Set("persist.sys.c", "init"))
	disk.result <- unix.EROFS
	disk.open()
	r.Flush()
	r.wantStored(map[string]string{"persist.debug.a": "old", "persist.sys.b": "init", "persist.sys.c": "init"})
	r.logged.Want(t, 1, "will try again at each write: read-only file system")
}

func TestAbsentData(t *testing.T) {
	r := newRig(t, nil)
	must(t, os.RemoveAll(r.root.Path("/data")))
	if r.LoadPersistent() == nil {
		t.Error("the load reports no error")
	}
	r.want("ro.persistent_properties.ready", "true")
	r.set("persist.debug.a", "1", wire.SetFailed, "no such file")
}

func TestAllThatIsStoredIsRestored(t *testing.T) {
	name := func(i int) string {
		return fmt.Sprintf("persist.debug.device_config.space_%d.a_flag_with_a_usual_name_%d", i%50, i)
	}
	r := newRig(t, nil)
	must(t, r.LoadPersistent())
	stored := 0
	for r.Set(name(stored), "true") == nil {
		stored++
	}
	if r.Flush(); stored < 4000 {
		t.Errorf("only %d fit", stored)
	}
	file, err := os.ReadFile(r.root.Path(persist.Dir + "/persistent_properties"))
	must(t, err)

	next := newRig(t, map[string]string{persist.Dir + "/persistent_properties": string(file)})
	for i := range 500 {
		if i == 250 {
			must(t, next.LoadPersistent())
		}
		must(t, next.Set(fmt.Sprint("debug.of_this_boot.", i), "1"))
	}
	for i := range stored {
		next.want(name(i), "true")
	}
}
