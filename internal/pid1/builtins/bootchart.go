package builtins

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/linux/timeline"
)

const (
	chartDir      = "/data/bootchart/"
	chartInterval = 200 * time.Millisecond
)

// chart is the sampler of the bootchart command.
type chart struct {
	mu         sync.Mutex
	stop, done chan struct{} // nil unless it runs
}

func (s *System) bootchart(args []string) error {
	if err := rc.CheckBootchart(args[0]); err != nil {
		return err
	}
	c := &s.chart
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case args[0] == "stop" && c.stop != nil:
		close(c.stop)
		<-c.done
		c.stop = nil
	case args[0] == "start" && c.stop == nil && unix.Access(chartDir+"enabled", unix.F_OK) == nil:
		stop, done := make(chan struct{}), make(chan struct{})
		c.stop, c.done = stop, done
		s.Log.Go("bootchart", func() {
			defer close(done)
			if err := s.sample(stop); err != nil {
				s.Log.Errorf("bootchart: %v", err)
			}
		})
	}
	return nil
}

// sample appends to each log the uptime in hundredths of a second, the
// kernel's counters and an empty line, until it is stopped.
func (s *System) sample(stop <-chan struct{}) error {
	readFile := func(name string) func() []byte {
		return func() []byte { data, _ := os.ReadFile(name); return data }
	}
	logs := []struct {
		name string
		read func() []byte
		file *os.File
	}{
		{name: "header", read: s.chartHeader},
		{name: "proc_stat.log", read: readFile("/proc/stat")},
		{name: "proc_diskstats.log", read: readFile("/proc/diskstats")},
		{name: "proc_ps.log", read: processStats},
	}
	for i, l := range logs {
		if i == 0 && s.Profile.Has(release.BootchartNeedsFingerprint) && s.Properties.Get("ro.build.fingerprint") == "" {
			continue // Android writes no header then
		}
		fd, err := s.create(chartDir + l.name)
		if err != nil {
			return err
		}
		logs[i].file = os.NewFile(uintptr(fd), chartDir+l.name)
		defer logs[i].file.Close()
		_ = unix.Fchmod(fd, 0o644)
	}
	var err error
	if header := logs[0]; header.file != nil {
		_, err = header.file.Write(header.read())
	}
	for tick := time.Tick(chartInterval); err == nil; {
		for _, l := range logs[1:] {
			_, bad := fmt.Fprintf(l.file, "%d\n%s\n", timeline.Now().Milliseconds()/10, l.read())
			err = errors.Join(err, bad)
		}
		select {
		case <-stop:
			return err
		case <-tick:
		}
	}
	return err
}

func (s *System) chartHeader() []byte {
	var u unix.Utsname
	_ = unix.Uname(&u)
	text := unix.ByteSliceToString
	cmdline, _ := os.ReadFile("/proc/cmdline")
	return fmt.Appendf(nil, "version = Android init 0.8\ntitle = Boot chart for Android (%s)\n"+
		"system.uname = %s %s %s %s\nsystem.release = %s\nsystem.cpu = %s\nsystem.kernel.options = %s\n",
		time.Now().UTC().Format(time.DateTime), text(u.Sysname[:]), text(u.Release[:]), text(u.Version[:]), text(u.Machine[:]),
		s.Properties.Get("ro.build.fingerprint"), text(u.Machine[:]), bytes.TrimSpace(cmdline))
}

// processStats joins every /proc/PID/stat, with the program's whole name in
// place of the one that the kernel cuts short.
func processStats() []byte {
	var out []byte
	entries, _ := os.ReadDir("/proc")
	for _, e := range entries {
		if _, err := strconv.Atoi(e.Name()); err != nil {
			continue
		}
		stat, _ := os.ReadFile("/proc/" + e.Name() + "/stat")
		cmdline, _ := os.ReadFile("/proc/" + e.Name() + "/cmdline")
		name, _, _ := strings.Cut(string(cmdline), "\x00")
		open, end := bytes.IndexByte(stat, '('), bytes.LastIndexByte(stat, ')')
		if name != "" && 0 <= open && open < end {
			stat = fmt.Appendf(nil, "%s%s%s", stat[:open+1], strings.ReplaceAll(name, "\n", " "), stat[end:])
		}
		out = append(out, stat...)
	}
	return out
}
