// Package bootparams reads what the boot loader tells init: the kernel command
// line, bootconfig and the device tree.
package bootparams

import (
	"os"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

const prefix = "androidboot."

// Param is one name=value word.
type Param struct{ Name, Value string }

// Params holds the parameters by source, each in its own order.
type Params struct {
	Cmdline    []Param
	Bootconfig []Param
	DeviceTree []Param // named "androidboot.X", like the others
	// DeviceTreeDir is Android's node of the device tree, or "" if there is none.
	DeviceTreeDir string
}

// Read gathers the running kernel's parameters. /proc must be mounted.
func Read() Params {
	var p Params
	if text, err := source.ReadFile("/proc/cmdline"); err == nil {
		p.Cmdline = ParseCmdline(text)
	}
	if text, err := source.ReadFile("/proc/bootconfig"); err == nil {
		p.Bootconfig = ParseBootconfig(text)
	}
	dir := p.Get("android_dt_dir")
	if dir == "" {
		dir = "/proc/device-tree/firmware/android"
	}
	p.DeviceTree, p.DeviceTreeDir = ReadDeviceTree(dir)
	return p
}

// Android lists the androidboot.* parameters without that prefix. Where a name
// repeats, the first one counts: the device tree, then the command line, then
// bootconfig.
func (p Params) Android() []Param {
	var all []Param
	for _, list := range [][]Param{p.DeviceTree, p.Cmdline, p.Bootconfig} {
		for _, param := range list {
			if name, ok := strings.CutPrefix(param.Name, prefix); ok {
				all = append(all, Param{name, param.Value})
			}
		}
	}
	return all
}

// Get returns the value of androidboot.NAME, or "".
func (p Params) Get(name string) string {
	for _, param := range p.Android() {
		if param.Name == name {
			return param.Value
		}
	}
	return ""
}

// ParseCmdline splits a kernel command line. Double quotes protect spaces.
func ParseCmdline(line string) []Param {
	var params []Param
	quoted := false
	for _, word := range strings.FieldsFunc(line, func(c rune) bool {
		quoted = quoted != (c == '"')
		return c == '\n' || !quoted && (c == ' ' || c == '\t')
	}) {
		name, value, _ := strings.Cut(strings.ReplaceAll(word, `"`, ""), "=")
		params = append(params, Param{name, value})
	}
	return params
}

// ParseBootconfig reads /proc/bootconfig. An array becomes its values joined by commas.
func ParseBootconfig(text string) []Param {
	var params []Param
	for line := range strings.Lines(text) {
		name, rest, _ := strings.Cut(line, "=")
		if name = strings.TrimSpace(name); name == "" || name[0] == '#' {
			continue
		}
		var values []string
		for rest = strings.TrimSpace(rest); rest != ""; rest = strings.TrimLeft(rest, ", ") {
			end := ","
			if rest[0] == '"' || rest[0] == '\'' {
				end, rest = rest[:1], rest[1:]
			}
			var value string
			value, rest, _ = strings.Cut(rest, end)
			values = append(values, value)
		}
		params = append(params, Param{name, strings.Join(values, ",")})
	}
	return params
}

// ReadDeviceTree returns the properties of Android's node in dir, and dir, if
// the node is marked compatible with "android,firmware".
func ReadDeviceTree(dir string) ([]Param, string) {
	read := func(name string) string {
		data, _ := os.ReadFile(dir + "/" + name)
		return strings.TrimRight(string(data), "\x00")
	}
	if read("compatible") != "android,firmware" {
		return nil, ""
	}
	entries, _ := os.ReadDir(dir)
	var params []Param
	for _, e := range entries {
		if name := e.Name(); e.Type().IsRegular() && name != "compatible" && name != "name" {
			params = append(params, Param{prefix + name, read(name)})
		}
	}
	return params, dir
}
