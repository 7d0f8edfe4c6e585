package toolbox

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/pkg/selinux"
	"github.com/seinit/seinit/pkg/tree"
)

// accounts names users and groups. One from a file that cannot be read stays a number.
var accounts = sync.OnceValue(func() *ids.Table {
	table, _ := ids.Load(tree.Device())
	return table
})

type identity struct {
	uid, gid, euid, egid uint32
	groups               []uint32 // the primary one first
	context              string
}

func identify(user string) (identity, error) {
	if user != "" {
		uid, err := accounts().User(user)
		return identity{uid, uid, uid, uid, []uint32{uid}, ""}, err
	}
	who := identity{uid: uint32(os.Getuid()), gid: uint32(os.Getgid()), euid: uint32(os.Geteuid()), egid: uint32(os.Getegid())}
	groups, err := os.Getgroups()
	for _, g := range append([]int{os.Getegid()}, groups...) {
		if !slices.Contains(who.groups, uint32(g)) {
			who.groups = append(who.groups, uint32(g))
		}
	}
	who.context, _ = selinux.Context() // there is none without SELinux
	return who, err
}

func id(args []string) error {
	opts, args, err := getopt(args, "ugGZnr")
	if err != nil || len(args) > 1 {
		return cmp.Or(err, ErrUsage)
	}
	who, err := identify(strings.Join(args, ""))
	if err != nil {
		return err
	}
	only := opts.last("ugGZ")
	show := func(name func(uint32) string, separator string, list ...uint32) string {
		words := make([]string, len(list))
		for i, n := range list {
			switch {
			case only == 0:
				words[i] = fmt.Sprintf("%d(%s)", n, name(n))
			case opts.has('n'):
				words[i] = name(n)
			default:
				words[i] = fmt.Sprint(n)
			}
		}
		return strings.Join(words, separator)
	}
	user := func(n uint32) string { return accounts().UserName(n) }
	group := func(n uint32) string { return accounts().GroupName(n) }
	if opts.has('r') {
		who.euid, who.egid = who.uid, who.gid
	}
	var line string
	switch only {
	case 'u':
		line = show(user, "", who.euid)
	case 'g':
		line = show(group, "", who.egid)
	case 'G':
		line = show(group, " ", who.groups...)
	case 'Z':
		if line = who.context; line == "" {
			return fmt.Errorf("only a process under SELinux has a context")
		}
	default:
		line = "uid=" + show(user, "", who.uid) + " gid=" + show(group, "", who.gid)
		if who.euid != who.uid {
			line += " euid=" + show(user, "", who.euid)
		}
		if who.egid != who.gid {
			line += " egid=" + show(group, "", who.egid)
		}
		line += " groups=" + show(group, ",", who.groups...)
		if who.context != "" {
			line += " context=" + who.context
		}
	}
	_, err = fmt.Println(line)
	return err
}
