// Package firmware answers the kernel's requests for firmware files.
package firmware

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/ueventdrc"
	"github.com/seinit/seinit/internal/linux/child"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/linux/uevent"
)

const (
	handlerTimeout = 30 * time.Second // half of the kernel's timeout
	retryPeriod    = 100 * time.Millisecond
)

// Server serves each request in a goroutine of its own.
type Server struct {
	Log    *klog.Logger
	Sys    uevent.Sysfs
	Config *ueventdrc.Config
	// Booting reports whether a file system with firmware may yet be mounted.
	Booting func() bool

	mu sync.Mutex
	// asked has the devices being served. An event is one that came meanwhile: the
	// same request found twice, or the driver's next.
	asked map[string]*uevent.Event
}

// Serve starts on the request of a firmware device, and does not wait for it.
func (s *Server) Serve(e uevent.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, busy := s.asked[e.Path]; busy {
		s.asked[e.Path] = &e
		return
	}
	if s.asked == nil {
		s.asked = map[string]*uevent.Event{}
	}
	s.asked[e.Path] = nil
	s.Log.Go("firmware", func() {
		for next := &e; next != nil; next = s.next(e.Path) {
			if err := s.serve(*next); err != nil {
				s.Log.Errorf("firmware %q for %s: %v", next.Firmware, next.Path, err)
			}
		}
	})
}

func (s *Server) next(device string) *uevent.Event {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.asked[device]
	if s.asked[device] = nil; e == nil {
		delete(s.asked, device)
	}
	return e
}

func (s *Server) serve(e uevent.Event) error {
	device := string(s.Sys) + e.Path
	loading, err := os.OpenFile(device+"/loading", os.O_WRONLY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil // answered already, or given up
	} else if err != nil {
		return err
	}
	defer loading.Close() //nolint:errcheck // sysfs reports at the write
	file, err := s.await(s.choose(e), device)
	if err == nil {
		defer file.Close() //nolint:errcheck // only read
		err = send(file, loading, device)
	}
	if err != nil {
		_, _ = loading.WriteString("-1") // else the driver would wait for its timeout
		return err
	}
	if _, err = loading.WriteString("0"); err == nil {
		s.Log.Infof("firmware: loaded %s for %s", file.Name(), e.Path)
	}
	return err
}

func send(file, loading *os.File, device string) error {
	if _, err := loading.WriteString("1"); err != nil {
		return err
	}
	data, err := os.OpenFile(device+"/data", os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = io.Copy(data, file)
	return errors.Join(err, data.Close())
}

// choose returns the name of the file to send, asking the device's handler if it has one.
func (s *Server) choose(e uevent.Event) string {
	i := slices.IndexFunc(s.Config.FirmwareHandlers, func(h ueventdrc.FirmwareHandler) bool { return h.DevPath.Match(e.Path) })
	if i < 0 {
		return e.Firmware
	}
	h := s.Config.FirmwareHandlers[i]
	name, complaints, err := child.Handler{Line: h.Line, UID: h.UID, GID: h.GID}.Run(s.Log, []string{"FIRMWARE=" + e.Firmware, "DEVPATH=" + e.Path}, handlerTimeout)
	for line := range strings.Lines(complaints) {
		s.Log.Warnf("firmware handler %s: %s", h.Line, strings.TrimSpace(line))
	}
	if err == nil {
		err = checkName(name)
	}
	if err != nil {
		s.Log.Errorf("%s: the handler failed, so %q stands: %v", h.Pos, e.Firmware, err)
		return e.Firmware
	}
	return name
}

func checkName(name string) error {
	if name == "" || slices.Contains(strings.Split(name, "/"), "..") {
		return fmt.Errorf("the name %q does not stay within the firmware folders", name)
	}
	return nil
}

// await looks for a file until the boot has mounted all it will, or the kernel gives up.
func (s *Server) await(name, device string) (*os.File, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	for {
		booting := s.Booting() // asked first, so that the last look comes after the last mount
		file, err := s.open(name)
		if err == nil || !booting {
			return file, err
		}
		if _, gone := os.Stat(device); gone != nil {
			return nil, err
		}
		time.Sleep(retryPeriod)
	}
}

func (s *Server) open(name string) (*os.File, error) {
	var causes []string
	for _, dir := range s.Config.FirmwareDirs {
		file, err := os.OpenFile(path.Join(dir, name), os.O_RDONLY|syscall.O_NONBLOCK, 0)
		if err == nil {
			if info, statErr := file.Stat(); statErr == nil && info.Mode().IsRegular() {
				return file, nil
			}
			_ = file.Close()
			err = fmt.Errorf("%s is not a regular file", file.Name())
		}
		if !errors.Is(err, fs.ErrNotExist) {
			causes = append(causes, "; "+err.Error())
		}
	}
	return nil, fmt.Errorf("not found in %s%s", strings.Join(s.Config.FirmwareDirs, " "), strings.Join(causes, ""))
}
