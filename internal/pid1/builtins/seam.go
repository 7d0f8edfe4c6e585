package builtins

import (
	"time"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// The commands reach the other parts of init through these, so that tests can stand in for them.

// Properties is the property service.
type Properties interface {
	Get(name string) string
	LoadSystem()
	LoadPersistent() error
}

// Queue is the action queue.
type Queue interface {
	Trigger(name string)
	WaitProperty(name, value string, limit <-chan time.Time) bool
}

// Services is the supervisor.
type Services interface {
	Do(verb supervisor.Verb, name string) error
	DoInterface(verb supervisor.Verb, name string) error
	HasIdle(class string) bool
	DoClass(verb supervisor.Verb, class string)
	Exec(def *rc.Service, extra supervisor.Extra) (<-chan supervisor.Exit, error)
	ExecStart(name string) (<-chan supervisor.Exit, error)
	MarkPostData()
	AwaitReports()
}

// APEXes is init's share of Android's APEXes.
type APEXes interface {
	// Configure reads their rc files. Unless it is for the bootstrap ones alone, it also starts the services that waited for those.
	Configure(bootstrap bool) error
	UpdateLinker() error
	EnterDefault() error
}

// Launcher holds what every service inherits.
type Launcher interface {
	Export(name, value string) error
	SetRlimit(limit rc.Rlimit) error
}

// Mounts mounts file systems and manages swap.
type Mounts interface {
	Mount(words []string) error
	MountAll(file string, phase rc.Phase) (event string, err error)
	Umount(target string) error
	UmountAll(file string) error
	SwapOnAll(file string) error
	SwapOff(device string) error
	PublishVerity() error
}

// Vendor is the vendor_init subprocess, with what its domain may see.
type Vendor interface {
	Run(words []string) error
	Property(name string) string
}
