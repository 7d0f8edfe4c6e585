package boot

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/pid1/builtins"
	"github.com/seinit/seinit/internal/pid1/power"
	"github.com/seinit/seinit/pkg/fstab"
)

// Tests run the boot's order, the shutdown and the fatal path on the developer's
// own machine. All that those do to a machine must go through these interfaces.

// properties is the property service.
type properties interface {
	builtins.Properties
	Set(name, value string) error
	CanRead(context, name string) bool
	Ready()
	Flush()
	PrepareReload() error
	ReloadContexts() error
}

// storage is the mounted file systems.
type storage interface {
	ReadFstab(file string) ([]fstab.Entry, error)
	PlanReset() (decide func() error, err error)
	Shutdown(limit time.Duration) error
}

// kernel is the system calls that act on the whole machine.
type kernel interface {
	KillAll(spared ...int)
	Sync()
	// Power returns only if the kernel refuses.
	Power(power.Request) error
}

// linux is the real kernel.
type linux struct{}

func (linux) KillAll(spared ...int) { power.KillAll(spared...) }

func (linux) Sync() { unix.Sync() }

func (linux) Power(r power.Request) error { return r.Now() }
