package mounts

import (
	"os"
	"slices"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

// mounted is one line of /proc/mounts.
type mounted struct {
	device, target string
	writable       bool
}

func readTable() ([]mounted, error) {
	text, err := os.ReadFile("/proc/mounts")
	return parseTable(string(text)), err
}

func parseTable(text string) (table []mounted) {
	for line := range strings.Lines(text) {
		if f := source.AppendFields(nil, line); len(f) >= 4 {
			table = append(table, mounted{f[0], unescape(f[1]), slices.Contains(strings.Split(f[3], ","), "rw")})
		}
	}
	return table
}

func unescape(name string) string {
	if !strings.Contains(name, `\`) {
		return name
	}
	return strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace(name)
}

// MountPoints returns the folders that have something mounted on them.
func MountPoints() map[string]bool {
	table, _ := readTable() // without it, mount(2) itself refuses a device in use
	points := make(map[string]bool, len(table))
	for _, t := range table {
		points[t.target] = true
	}
	return points
}
