package check

import (
	"path"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
)

// A fileUse is what a command does to the path in one of its arguments.
type fileUse struct {
	arg     int      // counted from the end if it is negative
	perm    string   // on the file
	classes []string // that it may have; nil for any
	inDir   string   // the permission on its folder, if any
}

var contents = []string{"file", "chr_file", "blk_file", "fifo_file"}

// vendorUses has the commands that vendor_init runs on files. Its others need nothing that our policy withholds, or are checkSetprop's.
var vendorUses = map[string][]fileUse{
	"chmod": {{-1, "setattr", nil, ""}}, "chown": {{-1, "setattr", nil, ""}},
	"copy": {{1, "read", contents, ""}, {2, "write", contents, ""}}, "copy_per_line": {{1, "read", contents, ""}, {2, "write", contents, ""}},
	"mkdir": {{1, "create", []string{"dir"}, "add_name"}}, "rmdir": {{1, "rmdir", []string{"dir"}, "remove_name"}},
	"symlink": {{2, "create", []string{"lnk_file"}, "add_name"}}, "rm": {{1, "unlink", nil, "remove_name"}},
	"restorecon": {{-1, "getattr", nil, ""}}, "restorecon_recursive": {{-1, "getattr", nil, ""}},
	"readahead": {{1, "read", []string{"file", "dir"}, ""}}, "wait": {{1, "getattr", nil, ""}}, "write": {{1, "write", contents, ""}},
}

// checkVendorCommand warns of what our policy refuses vendor_init. It is no error, since a file can get another label than the tree gives it.
func (c *checker) checkVendorCommand(cmd command, mountPoints []string) {
	if c.policy == nil || c.files == nil {
		return
	}
	if module := slices.IndexFunc(cmd.Args, path.IsAbs); cmd.Args[0] == "insmod" && module > 0 {
		c.checkVendorAccess(cmd, cmd.Args[module], "module_load", []string{"system"}, mountPoints)
	}
	for _, use := range vendorUses[cmd.Args[0]] {
		name := cmd.Args[(use.arg+len(cmd.Args))%len(cmd.Args)]
		if c.checkVendorAccess(cmd, name, use.perm, use.classes, mountPoints) && use.inDir != "" && path.IsAbs(name) {
			c.checkVendorAccess(cmd, path.Dir(path.Clean(name)), use.inDir, []string{"dir"}, mountPoints)
		}
	}
}

func (c *checker) checkVendorAccess(cmd command, word, perm string, classes, mountPoints []string) bool {
	name, known := c.expand(word)
	if name = path.Clean(name); !known || !path.IsAbs(name) || slices.ContainsFunc(mountPoints, func(dir string) bool { return strings.HasPrefix(name+"/", dir+"/") }) {
		return true
	}
	if classes == nil {
		classes = append([]string{"dir", "lnk_file", "sock_file"}, contents...)
	}
	var context string
	for _, class := range classes {
		kind := treepolicy.FileType(class)
		if class == "system" {
			kind = label.File
		}
		// Nodes lie only in /dev.
		if (class == "chr_file" || class == "blk_file") && !strings.HasPrefix(name, "/dev/") {
			continue
		}
		l := treepolicy.LabelOf(c.policy, c.files, c.root.Resolve(name), kind).Context
		if l == "" && context == "" || c.policy.Allows("vendor_init", binpolicy.TypeOf(l), class, perm) {
			return true
		} else if context == "" {
			context = l
		}
	}
	typ := binpolicy.TypeOf(context)
	fix := "move the line to an rc file in /system/etc/init, where init runs it"
	if typ == "device" || typ == "system_data_file" {
		fix = "give the path a type of your own that vendor_init may use, or " + fix
	}
	c.Warnf(cmd.Pos, "vendor-init-denied", "%s will fail: a vendor's file runs it as vendor_init, which lacks %s on %s (%s); %s", cmd.Args[0], perm, name, typ, fix)
	return false
}
