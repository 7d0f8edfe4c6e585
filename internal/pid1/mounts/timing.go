package mounts

import (
	"path"
	"strconv"
	"time"

	"github.com/seinit/seinit/internal/format/property/valid"
)

// timed runs a step in mounting target. If it succeeds, ro.boottime.init.STEP.FOLDER says how many milliseconds it took.
func (m *Manager) timed(step, target string, run func() error) error {
	start := time.Now()
	err := run()
	if name := "ro.boottime.init." + step + "." + path.Base(target); err == nil && valid.Name(name) == nil {
		m.setOnce(name, strconv.FormatInt(time.Since(start).Milliseconds(), 10))
	}
	return err
}
