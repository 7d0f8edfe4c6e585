package auditd

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/linux/klog"
)

const usage = `usage: auditd [KIB]
Write the kernel's audit records to ` + Dir + `/audit.log, which rotates at KIB (1024).`

// Main is the command, and returns its exit status.
func Main(args []string) int {
	const least, most = 16, 1 << 20
	kib := 1024
	if len(args) > 0 {
		if args[0] == "--help" {
			fmt.Println(usage)
			return 0
		}
		if kib, _ = strconv.Atoi(args[0]); len(args) > 1 || kib < least || kib > most {
			fmt.Fprintf(os.Stderr, "auditd: bad arguments: %q is not a number from %d to %d\n%s\n", strings.Join(args, " "), least, most, usage)
			return 2
		}
	}
	log := klog.Open("auditd")
	err := run(log, int64(kib)<<10)
	if err == nil {
		return 0
	}
	if fmt.Fprintf(os.Stderr, "auditd: %v\n", err); os.Getppid() == 1 {
		log.Error(err)
	}
	return 1
}
