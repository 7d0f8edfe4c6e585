package propertyservice

import (
	"io"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/linux/klog"
)

func TestDroppedDenialsLeaveOneRecord(t *testing.T) {
	var records []string
	s := &Service{log: klog.New("init", io.Discard)}
	s.reporter.queue = make(chan func(), 1)
	s.system.audit = func(record string) { records = append(records, record) }
	for range 2 * logBurst {
		s.reportDenial(&caller{context: "u:r:app:s0", fd: 3}, "avc:  denied")
	}
	if len(records) != 1 || !strings.Contains(records[0], "property denials came too fast") {
		t.Errorf("got %q", records)
	}
}
