package propertyservice

import (
	"path"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/contexts"
	"github.com/seinit/seinit/internal/format/property/store"
	"github.com/seinit/seinit/internal/pid1/propertyservice/avc"
	"github.com/seinit/seinit/internal/pid1/propertyservice/persist"
	"github.com/seinit/seinit/pkg/selinux"
)

// A system is all that the service needs SELinux or a disk for, so that tests can do without them.
type system struct {
	kernel avc.Kernel // nil without SELinux, and then so are the next three
	// peerContext puts the context of a socket's peer in buf, and returns its length.
	peerContext    func(fd int, buf []byte) (int, error)
	label          func(fd int, context string) error
	withFileCreate func(context string, f func() error) error

	context string // init's own
	audit   func(record string)
	disk    disk
	grace   time.Duration // as in store.Options
}

// disk is a persist.File.
type disk interface {
	Load() (map[string]string, error)
	Store(changes map[string]string) error
	Remove(name string) error
}

func realSystem(config Config) (system, error) {
	stored := persist.New(config.Root.LinkPath(persist.Dir), config.Log)
	stored.MakesEmpty = config.Android
	sys := system{disk: stored}
	if config.NoSELinux {
		return sys, nil
	}
	sys.peerContext, sys.withFileCreate, sys.audit = peerContext, selinux.WithFileCreate, avc.NewAuditor(config.Log).Send
	sys.label, sys.grace = labelFile, 50*time.Millisecond
	var err error
	if sys.kernel, err = avc.OpenKernel(); err == nil {
		sys.context, err = selinux.Context()
	}
	return sys, err
}

// peerContext is selinux.PeerContext for the server's loop: no garbage, and a
// buffer that can take a context with many categories.
func peerContext(fd int, buf []byte) (int, error) {
	size := uint32(len(buf))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_PEERSEC,
		uintptr(unsafe.Pointer(&buf[0])), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return 0, errno
	}
	if size > 0 && buf[size-1] == 0 {
		size--
	}
	return int(size), nil
}

func labelFile(fd int, context string) error {
	return unix.Fsetxattr(fd, "security.selinux", []byte(context+"\x00"), 0)
}

// labeller returns how to label the files of /dev/__properties__ under a policy of any age.
func (s *Service) labeller(set *contexts.Set) func(fd int, context string) error {
	if s.avc == nil || s.defines(store.IndexContext) {
		return s.system.label
	}
	// Up to Android 6, all properties were in one file that every domain could read.
	shared := len(set.Files) == 1 && path.Base(set.Files[0]) == "property_contexts" && !s.defines(store.SerialContext)
	if shared {
		s.log.Warnf("the policy is older than Android 7 and does not tell readers of properties apart: all are labelled %s", store.DirContext)
	}
	return func(fd int, context string) error {
		if shared {
			context = store.DirContext
		} else if context == store.IndexContext {
			// Android 7 and 8 have no type for the index. Everyone may read this one.
			context = store.SerialContext
		}
		return s.system.label(fd, context)
	}
}

// defines reports whether a context is valid, in a way that Android's policy allows init.
func (s *Service) defines(context string) bool {
	d, err := s.avc.Peek(avc.Query{Source: s.system.context, Target: context, Class: propertyClass, Permission: "set"})
	return err == nil && !d.Undefined
}
