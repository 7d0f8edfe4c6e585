// Package plug tells when device nodes come and go. ueventd makes them, and inotify reports that.
package plug

import (
	"os"
	"path"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/klog"
)

// A Node is a device node, or a link to one. A device that is plugged in again gets another Inode.
type Node struct {
	Path  string
	Inode uint64
}

// Watch calls changed with the nodes that match a shell pattern, at once and then whenever
// they differ. It does so from a goroutine of its own, so changed may block.
func Watch(log *klog.Logger, pattern string, changed func([]Node)) {
	log.Go("watching "+pattern, func() {
		log.Errorf("cannot watch for %s: %v", pattern, watch(pattern, changed))
	})
}

func watch(pattern string, changed func([]Node)) error {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return os.NewSyscallError("inotify", err)
	}
	events, room := os.NewFile(uintptr(fd), "inotify"), make([]byte, 4096)
	defer events.Close()
	var last []Node
	for first := true; err == nil; first = false {
		watchFolders(fd, path.Dir(pattern))
		if now := Match(pattern); first || !slices.Equal(now, last) {
			last = now
			changed(now)
		}
		_, err = events.Read(room)
	}
	return err
}

// watchFolders goes from the top down, as a folder may come only with its first device.
func watchFolders(fd int, pattern string) {
	if pattern == "/" {
		return
	}
	watchFolders(fd, path.Dir(pattern))
	dirs, _ := filepath.Glob(pattern)
	for _, dir := range dirs {
		_, _ = unix.InotifyAddWatch(fd, dir, unix.IN_CREATE|unix.IN_DELETE|unix.IN_MOVE|unix.IN_ONLYDIR) // it may be gone again
	}
}

// Match returns the nodes that match a shell pattern now.
func Match(pattern string) (nodes []Node) {
	names, _ := filepath.Glob(pattern) // the parsers refuse a faulty pattern
	for _, name := range names {
		var st unix.Stat_t
		if unix.Stat(name, &st) == nil {
			nodes = append(nodes, Node{name, st.Ino})
		}
	}
	return nodes
}
