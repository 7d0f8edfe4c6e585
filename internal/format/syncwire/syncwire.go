// Package syncwire is what `seinit sync` and the device's remount say to each other.
package syncwire

import (
	"github.com/seinit/seinit/internal/format/servicelist"
)

// SyncArgument has remount serve `seinit sync` on its standard input and
// output. The host sends a Request and gets a Reply, each encoded by gob, which
// lets either side gain fields. The number changes if a meaning does.
const SyncArgument = "--sync=1"

// A Request sets one of its fields.
type Request struct {
	// Survey asks for Inventory, Boot, Files and Services.
	Survey bool
	// ReadPolicy asks for Policy.
	ReadPolicy bool
	// LoadPolicy has the files of a bundle, to be in force until the next boot.
	LoadPolicy map[string][]byte
	// Stage makes a file or a symlink under a hidden name, or makes or corrects a
	// folder. A file's Size bytes follow the request. What is staged and never
	// committed is removed.
	Stage *File
	// Commit gives the staged files their names.
	Commit bool
	// Remove lists paths, each folder after its content. One that is not empty stays.
	Remove []string
	// Relabel names a folder to be labelled by file_contexts.
	Relabel string
	// Restart names a service, and asks for Services once it has started or failed to.
	Restart string
	// Flush waits for the disks, and asks for Services.
	Flush bool
}

// A Reply has what was asked for, or Error.
type Reply struct {
	Error     string
	Inventory []byte
	Boot      string // the kernel's id of this boot
	Files     []File
	Services  []servicelist.Service
	Policy    []byte // the one in force
}

// A File is a file, a folder or a symlink, without its content.
type File struct {
	Path           string
	Mode, UID, GID uint32
	Label          string
	// Capabilities is the value of the attribute security.capability.
	Capabilities string
	Size         int64
	Time         int64  // in nanoseconds since 1970
	Target       string // of a symlink that is staged
}
