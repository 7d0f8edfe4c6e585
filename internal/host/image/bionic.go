package image

import (
	"bytes"
	"context"
	"debug/elf"
	"path"
	"regexp"
	"syscall"

	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/rootfs"
)

// addDNSProxy adds dnsproxyd if an overlay has brought a program that uses
// Android's C library, and nothing of its own to answer such a program, as netd would.
func (b *builder) addDNSProxy(context.Context) error {
	const name = "dnsproxyd"
	taken := regexp.MustCompile(`(?m)^\s*(service|socket)\s+` + name + `\s`)
	needed := false
	for _, file := range b.root.Paths() {
		if path.Ext(file) == ".rc" {
			if text, _ := b.text(file); taken.MatchString(text) {
				return nil
			}
		}
		needed = needed || usesBionic(file, b.root[file])
	}
	if !needed || b.root[binDir+"/"+name] != nil {
		return nil
	}
	service, err := rootfs.FS.ReadFile("parts/dnsproxyd/overlay/system/etc/init/" + name + ".rc")
	if err != nil {
		return err
	}
	b.root[etcDir+"/init/"+name+".rc"] = fstree.File(0o644, service)
	return b.addGuestProgram(name)
}

func usesBionic(file string, n *fstree.Node) bool {
	if base := path.Base(file); base == "linker" || base == "linker64" {
		return true
	}
	if n.Origin == "" || n.Type() != syscall.S_IFREG || n.Mode&0o111 == 0 {
		return false
	}
	object, err := elf.NewFile(bytes.NewReader(n.Data))
	if n.Source != "" {
		object, err = elf.Open(n.Source)
	}
	if err != nil {
		return false
	}
	defer object.Close()
	return object.Section(".note.android.ident") != nil
}
