package auditd

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/linux/logclient"
)

// record is one audit record. Its text begins "audit(TIME:SERIAL): ".
type record struct {
	kind uint16
	text string
}

// serial returns the number of the record's event. Each boot counts from 1.
func (r record) serial() uint32 {
	stamp, _, _ := strings.Cut(r.text, ")")
	_, number, _ := strings.Cut(stamp, ":")
	n, _ := strconv.ParseUint(number, 10, 32)
	return uint32(n)
}

var kindNames = map[uint16]string{
	unix.AUDIT_AVC: "AVC", unix.AUDIT_USER_AVC: "USER_AVC", unix.AUDIT_SELINUX_ERR: "SELINUX_ERR",
	unix.AUDIT_MAC_POLICY_LOAD: "MAC_POLICY_LOAD", unix.AUDIT_MAC_STATUS: "MAC_STATUS",
}

// line renders the record as Linux's auditd does, for audit2allow and ausearch.
// Control characters are escaped, so that no record can pass for two.
func (r record) line() []byte {
	line := []byte("type=" + cmp.Or(kindNames[r.kind], strconv.Itoa(int(r.kind))) + " msg=")
	for _, c := range []byte(r.text) {
		if c < ' ' || c >= 0x7f {
			line = fmt.Appendf(line, `\x%02x`, c)
		} else {
			line = append(line, c)
		}
	}
	return append(line, '\n')
}

// printed returns the records that the kernel has put in its log.
func printed() (records []record, err error) {
	fd, err := unix.Open("/dev/kmsg", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: "/dev/kmsg", Err: err}
	}
	defer unix.Close(fd)
	err = logclient.DrainKernel(fd, func(k logwire.KernelRecord) {
		if r, ok := fromKernelLog(k); ok {
			records = append(records, r)
		}
	})
	return records, err
}

// fromKernelLog reads "audit: type=N audit(...". No process can plant a record this way.
func fromKernelLog(k logwire.KernelRecord) (record, bool) {
	message, isAudit := strings.CutPrefix(string(k.Text), "audit: type=")
	number, text, _ := strings.Cut(message, " ")
	kind, err := strconv.ParseUint(number, 10, 16)
	return record{uint16(kind), text}, k.FromKernel && isAudit && err == nil && strings.HasPrefix(text, "audit(")
}
