// Package factory describes the partition that holds one unit's own files.
package factory

import (
	"strings"

	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/format/property/valid"
)

const (
	// Partition is an ext4 of Size bytes, whose label, Format, has the version of this layout.
	Partition, Format = "factory", "seinit-factory1"
	Size              = 8 << 20
	// Dir is where it is mounted, and PropFile has the unit's properties.
	Dir      = "/factory"
	PropFile = Dir + "/factory.prop"
	// ResetProperty, set to 1, asks init to empty /data and reboot.
	ResetProperty = "sys.factory_reset"
	// KeyProgramProperty names the program that prints the unit's secret, with which /data is encrypted.
	KeyProgramProperty = "ro.crypto.key_program"
)

// CheckProps finds what a unit's file may not set. Nothing signs the partition,
// so it must have no say in whether the device is locked, or in anything else but its identity.
func CheckProps(file, text string) error {
	lines, problems := propfile.Parse(file, text)
	for _, l := range lines {
		switch {
		case l.Name == "net.hostname" && (!valid.IsHostName(l.Value) || len(l.Value) > 64):
			problems.Errorf(l.Pos, "factory", "%q is not a host name", l.Value)
		case l.Name != "ro.serialno" && l.Name != "net.hostname" && !strings.HasPrefix(l.Name, "ro.factory."):
			problems.Errorf(l.Pos, "factory", "a unit's own file may set only ro.serialno, net.hostname and ro.factory.*")
		}
	}
	return problems.Err()
}
