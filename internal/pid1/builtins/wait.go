package builtins

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/rc"
	"github.com/seinit/seinit/internal/pid1/supervisor"
)

// wait polls, as the kernel gives no notice of a new file in /sys.
func (l *Local) wait(args []string) error {
	limit, err := rc.ParseWait(args)
	if err != nil {
		return err
	}
	limit = l.Limits.Appear.Shorten(limit)
	var st unix.Stat_t
	for start, first := time.Now(), true; ; first = false {
		if err = unix.Stat(args[0], &st); err == nil {
			return nil
		}
		if time.Since(start) >= limit {
			return fmt.Errorf("%s has not appeared within %v: %s", args[0], limit, err.Error())
		}
		if first {
			l.Log.Infof("waiting for %s to appear, at most %v", args[0], limit)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func (s *System) waitForProp(args []string) error {
	name, value := args[0], args[1]
	if err := rc.CheckProperty(name, value); err != nil {
		return err
	}
	if now := s.Properties.Get(name); now != value {
		defer s.Waiting(fmt.Sprintf("the property %s to be %q (it is %q)", name, value, now))()
		limit := s.Limits.Appear
		if owner, _, _ := strings.Cut(name, "."); s.Properties.Get("init.svc."+owner) == supervisor.Running {
			limit = s.Limits.Exit // a program such as apexd is at work on it
		}
		if !s.Engine.WaitProperty(name, value, limit.Expiry()) {
			return fmt.Errorf("a device would wait here until the property %s is %q", name, value)
		}
	}
	return nil
}

// readahead fills the page cache in the background.
func (l *Local) readahead(args []string) error {
	if err := rc.CheckReadahead(args); err != nil {
		return err
	}
	root := args[0]
	info, err := os.Stat(root)
	if err != nil {
		return err
	}
	l.Log.Go("readahead", func() {
		start, files := time.Now(), 0
		read := func(name string, err error) {
			if err == nil {
				err = readAhead(name, len(args) > 1)
			}
			if err != nil {
				l.Log.Errorf("readahead: %v", err)
				return
			}
			files++
		}
		if info.Mode().IsRegular() {
			read(root, nil)
		} else {
			_ = filepath.WalkDir(root+"/", func(name string, d fs.DirEntry, err error) error {
				if err != nil || d.Type().IsRegular() {
					read(name, err)
				}
				return nil
			})
		}
		l.Log.Infof("readahead of %s: %d files in %dms", root, files, time.Since(start).Milliseconds())
	})
	return nil
}

func readAhead(name string, fully bool) error {
	f, err := os.Open(name)
	if err != nil {
		return err
	}
	err = pathError("fadvise", name, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_WILLNEED))
	if fully && err == nil {
		_, err = io.Copy(io.Discard, f)
	}
	return errors.Join(err, f.Close())
}
