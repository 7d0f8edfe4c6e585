package policyload

import (
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/dirent"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/tree"
)

// maxPrefetched leaves descriptors for loading the policy.
const maxPrefetched = 512

// A Prefetcher has the disk read what the second stage will need, while another processor loads the policy.
// That policy may not let the kernel's domain open the files, so they are opened before.
//
// Gain: without it, the boot of Android 11's configuration takes 5% longer on a disk that reads 20 MB a second.
// Risk: it reads files that this boot may never use, and the policy's load waits until all are open.
type Prefetcher struct {
	log     *klog.Logger // nil until it has begun
	opening sync.WaitGroup
	fds     []int
}

// Begin starts opening files, unless it has or the system is yet to be mounted.
func (p *Prefetcher) Begin() {
	if p.log != nil || unix.Access("/system/etc/init", unix.F_OK) != nil {
		return
	}
	p.log = klog.New("init", os.Stderr) // there may be no /dev/kmsg yet, and this will lead there
	p.opening.Add(1)
	p.log.Go("opening files to prefetch", func() {
		defer p.opening.Done()
		for _, name := range []string{"/system/bin/init", "/system/bin/logd", "/system/bin/auditd"} {
			p.open(unix.AT_FDCWD, name)
		}
		p.openConfiguration()
	})
}

// beforeLoad waits for the opening, and starts the reading.
func (p *Prefetcher) beforeLoad() {
	if p.opening.Wait(); p.log != nil {
		p.log.Go("prefetching", p.read)
	}
}

func (p *Prefetcher) open(dir int, name string) {
	if len(p.fds) == maxPrefetched {
		return
	}
	if fd, err := unix.Openat(dir, name, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0); err == nil {
		p.fds = append(p.fds, fd)
	}
}

func (p *Prefetcher) openConfiguration() {
	for _, kind := range []string{"property_contexts", "file_contexts"} {
		for _, name := range tree.Device().ContextFiles(kind) {
			p.open(unix.AT_FDCWD, name)
		}
	}
	for _, name := range []string{"/system/etc/init/hw", "/vendor/etc/init/hw", "/system/etc/init", "/vendor/etc/init"} {
		_ = dirent.List(name, func(dir int, name string, kind uint8) { // the second stage reports every fault
			if kind == unix.DT_REG {
				p.open(dir, name)
			}
		})
	}
}

func (p *Prefetcher) read() {
	const step = 128 << 10 // the kernel reads no more than its read-ahead at a time
	for _, fd := range p.fds {
		size, _ := unix.Seek(fd, 0, io.SeekEnd)
		for at := int64(0); at < size; at += step {
			_ = unix.Fadvise(fd, at, step, unix.FADV_WILLNEED)
		}
		_ = unix.Close(fd)
	}
}
