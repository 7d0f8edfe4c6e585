package toolbox

import (
	"os"

	"github.com/seinit/seinit/internal/instrument/benchmeter"
	"github.com/seinit/seinit/internal/instrument/handover"
)

func init() {
	register(Command{
		Name:     handover.Program,
		Usage:    "\nAs the ramdisk of `seinit run --android`, mount the tree and start its init.",
		Internal: true,
		Run:      func([]string) error { return handover.Run() },
	}, Command{
		Name:     benchmeter.Program,
		Usage:    "IDLE-TIME\nMeasure the running init for `seinit bench`.",
		Internal: true,
		Run:      func(args []string) error { return benchmeter.Run(os.Stdout, args) },
	})
}
