package ota

import (
	"fmt"
	"strconv"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/internal/format/traits"
)

const portProperty = "persist.adb.tcp.port"

// inherit runs in the trial of a release image. The release cfd7a4a had adbd listen on TCP
// unasked, and that may be how its updates arrive, so a device that comes from it goes on listening.
func (d *Device) inherit() error {
	if !d.OnTrial || d.Properties.Get(portProperty) != "" {
		return nil
	}
	old, err := d.idleVBMeta()
	if err != nil {
		return err
	}
	if _, recorded := traits.Recorded(old); recorded {
		return nil
	}
	had, err := traits.Of(old, nodes(d.IdleDir))
	if err != nil || !had.Has(traits.ADBOverTCP) {
		return err
	}
	fmt.Fprintf(d.Out, "the slot before had adbd listen on TCP, so this one does too; setprop %s 0 ends that\n", portProperty)
	return d.Properties.Set(portProperty, strconv.Itoa(adb.Port))
}
