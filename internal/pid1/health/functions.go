package health

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/pkg/tree"
)

// Look returns the functions that work on the device at root, and those that are idle through
// no fault of the system's: the network if its cable is out, and adb's port if none is asked for.
func Look(root tree.Root, property func(name string) string) (working, excused []Function) {
	note := func(f Function, works bool) {
		if works {
			working = append(working, f)
		}
	}
	note(Data, dataWritable(root) && property("init.mount_error.data") == "")

	const destination, mask = 1, 7
	routes := slices.DeleteFunc(rows(root, "route"), func(r []string) bool { return len(r) <= mask || r[0] == "Iface" || r[0] == "lo" })
	note(Gateway, slices.ContainsFunc(routes, func(r []string) bool { return r[destination] == "00000000" && r[mask] == "00000000" }))
	note(IPv4, len(routes) > 0)
	const scope, global = 3, "00"
	note(IPv6, slices.ContainsFunc(rows(root, "if_inet6"), func(r []string) bool { return len(r) > scope && r[scope] == global }))
	if unplugged(root) {
		excused = []Function{Gateway, IPv4, IPv6}
	}

	note(ADB, property("init.svc.adbd") == "running")
	port, err := adb.TCPPort(property, property("ro.debuggable") == "1")
	if port <= 0 && err == nil {
		return working, append(excused, ADBPort)
	}
	const local, state, listening = 1, 3, "0A"
	note(ADBPort, slices.Contains(working, ADB) && slices.ContainsFunc(append(rows(root, "tcp"), rows(root, "tcp6")...), func(r []string) bool {
		return len(r) > state && r[state] == listening && strings.HasSuffix(r[local], fmt.Sprintf(":%04X", port))
	}))
	return working, excused
}

// dataWritable relies on this: an empty mount point lies on the root, which is read-only.
func dataWritable(root tree.Root) bool {
	var fs unix.Statfs_t
	return unix.Statfs(root.Path("/data"), &fs) == nil && fs.Flags&unix.ST_RDONLY == 0
}

// rows returns one of the kernel's tables in /proc/net.
func rows(root tree.Root, name string) (table [][]string) {
	text, _ := os.ReadFile(root.Path("/proc/net/" + name)) // a kernel may lack the protocol
	for line := range strings.Lines(string(text)) {
		table = append(table, strings.Fields(line))
	}
	return table
}

// unplugged reports whether a wired port has been brought up, and none that has is connected.
// A radio is different: it has no carrier until a program of the system's has joined a network.
func unplugged(root tree.Root) (out bool) {
	ports, _ := filepath.Glob(root.Path("/sys/class/net") + "/*/device")
	for _, device := range ports {
		dir := filepath.Dir(device)
		carrier, down := os.ReadFile(dir + "/carrier")
		if _, err := os.Stat(dir + "/phy80211"); down != nil || err == nil {
			continue
		}
		if strings.TrimSpace(string(carrier)) != "0" {
			return false
		}
		out = true
	}
	return out
}
