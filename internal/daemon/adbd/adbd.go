// Package adbd is the device's end of the Android Debug Bridge. docs/adb.md says
// what it offers.
//
// A host reaches it over a link, which is a TCP connection or the USB port. Once
// the host has proved who it is, it opens streams on the link, each to one of the
// services in services.go. Whatever runs a command or touches a file does so in a
// child process, which the policy puts in the shell's domain.
package adbd

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seinit/seinit/internal/format/adb"
	"github.com/seinit/seinit/pkg/property"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// FilesArgument makes the program the server of push and pull.
const FilesArgument = "--files"

// rootProperty outlasts a restart of adbd.
const rootProperty = "service.adb.root"

type properties interface {
	Get(name string) (string, error)
	Set(name, value string) error
}

// limits bound what a host may cost.
type limits struct {
	login   time.Duration // from a TCP connection to the proof of a key
	stall   time.Duration // for the rest of a packet to come, or for one to be taken
	guests  int           // TCP connections that have proved nothing yet
	streams int           // on one link
}

type server struct {
	limits
	log      *log.Logger
	props    properties
	services map[string]service
	keysFile string
	shell    string
	self     string // this program
	// privileged says that adbd runs as root, and debug that a host may have that too.
	privileged, debug bool
	// exit has init start adbd afresh.
	exit func()

	root  atomic.Bool
	files fileServer

	mu     sync.Mutex
	conns  []*conn // the oldest first
	logged time.Time
}

// Run serves hosts until it fails.
func Run(log *log.Logger) error {
	props := &property.Client{}
	s := &server{
		limits: limits{login: 20 * time.Second, stall: time.Minute, guests: 32, streams: 512},
		log:    log, props: props, keysFile: adb.KeysFile, shell: "/system/bin/sh", self: "/system/bin/adbd",
		services: services, exit: func() { os.Exit(0) },
	}
	if len(s.keys()) == 0 {
		return errors.New("no host is authorised: build the image with --adb-key")
	}
	if os.Getuid() == 0 {
		s.privileged, s.debug = true, tree.Device().Debuggable()
	}
	s.root.Store(s.debug && s.property(rootProperty) == "1")

	go func() { log.Printf("no USB: %v", s.serveUSB(props)) }()
	changes := props.Watch(context.Background())
	listener := tcpListener{server: s, debug: tree.Device().Debuggable()}
	listener.follow()
	for p, err := range changes {
		if err != nil {
			return err
		} else if p.Name == adb.PortProperty || p.Name == adb.PersistentPortProperty {
			listener.follow()
		}
	}
	return nil
}

// property takes one that cannot be read for one that is not set.
func (s *server) property(name string) string {
	value, _ := s.props.Get(name)
	return value
}

// keys reads the file anew each time, so that a key that is taken out stops working.
func (s *server) keys() []adb.Key {
	text, err := source.ReadFile(s.keysFile)
	var keys []adb.Key
	if err == nil {
		keys, err = adb.ParseKeys(s.keysFile, text)
	}
	if err != nil {
		s.complain("%v", err)
	}
	return keys
}

// complain logs what strangers can cause, and so at most once a second.
func (s *server) complain(format string, args ...any) {
	s.mu.Lock()
	due := time.Since(s.logged) >= time.Second
	if due {
		s.logged = time.Now()
	}
	s.mu.Unlock()
	if due {
		s.log.Printf(format, args...)
	}
}

func (s *server) banner() []byte {
	clean := func(names ...string) string {
		for _, name := range names {
			if value := s.property(name); value != "" {
				return bannerSafe.Replace(value)
			}
		}
		return "seinit"
	}
	return fmt.Appendf(nil, "device::ro.product.name=%s;ro.product.model=%s;ro.product.device=%s;features=%s",
		clean("ro.product.name"), clean("ro.product.model"), clean("ro.product.device", "ro.hardware"), features)
}
