package image

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// addExtras adds what a board's extras name. Each is a Debian package, of which
// it takes the useful part and does what installing the package would.
func (b *builder) addExtras(context.Context) error {
	for _, name := range b.board.Extras {
		// Debian's programs, and Go's, look for such data below /usr.
		b.root["/usr"] = fstree.Symlink("/system/usr")
		if _, err := b.root.Add("/system/usr", fstree.Dir(0o755)); err != nil {
			return err
		}
		add := map[string]func() (fstree.Tree, error){"ca-certificates": b.certificates, "tzdata": b.timeZones, "iptables": b.iptables}[name]
		files, err := add()
		for _, file := range files.Paths() {
			if err == nil {
				_, err = b.root.Add(file, files[file])
			}
		}
		if err != nil {
			return fmt.Errorf("extra %s: %w", name, err)
		}
	}
	return nil
}

func (b *builder) certificates() (fstree.Tree, error) {
	dir, err := b.packages.Find("ca-certificates", "share/ca-certificates/mozilla")
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var all []byte
	for _, e := range entries {
		data, err := os.ReadFile(filepath.Join(dir, e.Name()))
		if err != nil {
			return nil, err
		}
		all = append(append(all, bytes.TrimSpace(data)...), '\n')
	}
	const bundle = "/etc/ssl/certs/ca-certificates.crt"
	return fstree.Tree{bundle: fstree.File(0o644, all), "/usr/lib/ssl/cert.pem": fstree.Symlink(bundle)}, nil
}

func (b *builder) timeZones() (fstree.Tree, error) {
	dir, err := b.packages.Find("tzdata", "share/zoneinfo")
	if err != nil {
		return nil, err
	}
	files, zones := fstree.Tree{}, os.DirFS(dir)
	return files, fs.WalkDir(zones, ".", func(name string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case d.IsDir() && (name == "right" || name == "posix"): // every zone twice more
			return fs.SkipDir
		case d.IsDir() || name == "localtime":
			return nil
		}
		files[path.Join("/usr/share/zoneinfo", name)], err = fstree.Read(zones, dir, name)
		return err
	})
}

// iptablesModules are for the targets and matches that iptables is given.
func iptablesModules() []string {
	return strings.Fields("nft_compat nft_counter xt_SECMARK xt_CONNSECMARK xt_tcpudp xt_conntrack xt_state xt_multiport xt_comment xt_owner")
}

// iptables adds Debian's program. Its policy is in rootfs/extras.
func (b *builder) iptables() (fstree.Tree, error) {
	const program = "xtables-nft-multi"
	source, err := b.packages.Find("iptables", "sbin/"+program)
	if err != nil {
		return nil, err
	}
	files := fstree.Tree{binDir + "/" + program: {Mode: syscall.S_IFREG | 0o755, GID: shellGID, Source: source}}
	for _, name := range []string{"iptables", "ip6tables"} {
		for _, suffix := range []string{"", "-save", "-restore"} {
			files[binDir+"/"+name+suffix] = fstree.Symlink(program)
		}
	}
	for _, name := range strings.Fields("xt_standard xt_SECMARK xt_CONNSECMARK xt_tcp xt_udp ipt_icmp ip6t_icmp6 xt_conntrack xt_state xt_multiport xt_comment xt_owner") {
		name = "lib" + name + ".so"
		if source, err = b.packages.Find("iptables", "lib/*/xtables/"+name); err != nil {
			return nil, err
		}
		// Executable, so that the libraries which it needs come along.
		files[libDir+"/xtables/"+name] = fstree.HostFile(0o755, source)
	}
	triplet := filepath.Base(filepath.Dir(filepath.Dir(source)))
	files["/usr/lib/"+triplet+"/xtables"] = fstree.Symlink(libDir + "/xtables")

	// The kernel would ask modprobe for these, and an image has none.
	needs, err := b.text(packetcontexts.ModuleDir + "/modules.dep")
	lines := []string{"on early-init"}
	for line := range strings.Lines(needs) {
		for _, file := range slices.Backward(strings.Fields(strings.Replace(line, ":", "", 1))) {
			if insmod := "    insmod " + path.Join(packetcontexts.ModuleDir, file); !slices.Contains(lines, insmod) {
				lines = append(lines, insmod)
			}
		}
	}
	files[etcDir+"/init/iptables.rc"] = fstree.File(0o644, []byte(strings.Join(lines, "\n")+"\n"))
	return files, err
}
