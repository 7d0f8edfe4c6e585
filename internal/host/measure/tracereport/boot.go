package tracereport

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/seinit/seinit/internal/linux/timeline"
	"github.com/seinit/seinit/qemu"
)

const bootTimeout = 5 * time.Minute

// Record boots a machine with tracing on, and returns its log.
func Record(ctx context.Context, opts qemu.Options) (log string, err error) {
	// Only errors are printed, or the trace would be of the serial line.
	opts.Append = fmt.Sprintf("androidboot.%s=1 printk.devkmsg=on loglevel=4 %s", timeline.Param, opts.Append)
	opts.Wait, opts.Cold = qemu.WaitNone, true
	m, err := qemu.Boot(ctx, opts)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	ctx, cancel := qemu.WithTimeout(ctx, bootTimeout)
	defer cancel()
	if _, _, err := m.WaitLog(ctx, 0, IsEnd); err != nil {
		return "", fmt.Errorf("the boot did not complete: %w\nThe console's last lines:\n%s", err, strings.TrimSuffix(m.Tail(30), "\n"))
	}
	return strings.Join(m.Log(), "\n"), nil
}
