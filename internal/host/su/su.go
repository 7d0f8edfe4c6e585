// Package su makes what is lent to a guest so that it can run privileged
// commands: its own policy with one more domain, and an rc file that opens the
// way into that domain. Package lent reads them in the guest.
package su

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"

	"github.com/u-root/u-root/pkg/dt"

	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/linux/lent"
	"github.com/seinit/seinit/pkg/tree"
)

// Program is a set-user-ID copy of the test agent, in memory.
const Program = "/dev/su/testagent"

const rc = `on init
    mkdir /dev/su
    mount tmpfs tmpfs /dev/su nodev context=u:object_r:lent_su_exec:s0
    copy /system/bin/toolbox ` + Program + `
    chown root shell ` + Program + `
    chmod 04750 ` + Program + "\n"

// rules give the image's domains nothing but the way in, and the means to answer the new one.
const rules = `(type lent_su)
(type lent_su_exec)
(roletype r lent_su)
(roletype object_r lent_su_exec)
(typeattributeset domain (lent_su))
(typeattributeset mlstrustedsubject (lent_su))
(typeattribute lent_all)
(typeattributeset lent_all (all))
(allow lent_su_exec self (filesystem (associate)))
(allow init lent_su_exec (filesystem (mount unmount getattr relabelfrom relabelto)))
(allow init lent_su_exec (dir (all)))
(allow init lent_su_exec (file (create open read write getattr setattr)))
(allow domain lent_su_exec (dir (getattr search)))
(allow domain lent_su_exec (filesystem (getattr)))
(allow shell lent_su_exec (file (getattr open read map execute)))
(typetransition shell lent_su_exec process lent_su)
(allow shell lent_su (process (transition noatsecure siginh rlimitinh sigkill)))
(allow domain lent_su (process (sigchld)))
(allow domain lent_su (fd (use)))
(allow domain lent_su (fifo_file (getattr ioctl read write)))
(allow domain lent_su (unix_stream_socket (getattr getopt read write)))
`

var class = regexp.MustCompile(`(?m)^\(class (\w+)`)

// Node returns the node of the device tree for the image whose files are in root.
func Node(ctx context.Context, root string, builds cache.Cache) (*dt.Node, error) {
	files, err := tree.Open(root)
	if err != nil {
		return nil, err
	}
	choice, err := policyfiles.Choose(files)
	if err != nil {
		return nil, err
	}
	digest, err := lent.Digest(files, choice)
	if err != nil {
		return nil, err
	}
	dir, err := builds.Get(ctx, "su-"+cache.Key(string(digest), rules), func(dir string) error { return compile(ctx, files, choice, dir) })
	if err != nil {
		return nil, fmt.Errorf("adding a privileged domain to the image's policy: %w", err)
	}
	policy, err := os.ReadFile(filepath.Join(dir, lent.Policy))
	return dt.NewNode(lent.Node, dt.WithProperty(
		dt.Property{Name: lent.Policy, Value: policy}, dt.Property{Name: lent.Replaces, Value: digest}, dt.Property{Name: lent.RC, Value: []byte(rc)},
	)), err
}

func compile(ctx context.Context, root tree.Root, choice policyfiles.Choice, dir string) error {
	var sources []string
	for _, name := range choice.CIL {
		sources = append(sources, root.Path(name))
	}
	if choice.Binary != "" {
		sources = []string{filepath.Join(dir, "image.cil")}
		if _, err := hosttool.Run(ctx, "checkpolicy", "-M", "-b", "-C", "-o", sources[0], "--", root.Path(choice.Binary)); err != nil {
			return err
		}
	}
	added := []byte(rules)
	for _, file := range sources {
		text, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		for _, m := range class.FindAllSubmatch(text, -1) {
			added = fmt.Appendf(added, "(allow lent_su lent_all (%s (all)))\n", m[1])
		}
	}
	file := filepath.Join(dir, "su.cil")
	if err := os.WriteFile(file, added, 0o644); err != nil {
		return err
	}
	_, err := hosttool.Run(ctx, "secilc", policyfiles.CompileArgs(append(sources, file), filepath.Join(dir, lent.Policy), os.DevNull)...)
	return err
}
