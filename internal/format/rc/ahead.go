package rc

import (
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// An entry is what there is at a device path.
type entry struct {
	info    fs.FileInfo
	statErr error
	link    bool // the name is a symlink, and the rest is about its target
	read    func() (string, error)
}

func find(root tree.Root, name string) entry {
	path := root.Path(name)
	info, err := os.Lstat(path)
	link := err == nil && info.Mode()&fs.ModeSymlink != 0
	if link {
		info, err = os.Stat(path)
	} else if root != tree.Device() {
		_, link = root.Readlink(name) // Path has followed it
	}
	return entry{info, err, link, sync.OnceValues(func() (string, error) { return source.ReadFile(path) })}
}

// Ahead reads the files of a boot before the Loader wants them: there are
// hundreds, and each is a wait for the disk.
type Ahead struct {
	mu      sync.Mutex
	files   map[string]func() entry // by device path
	stopped atomic.Bool
}

// Run is for a goroutine of its own. It works from the last file towards the
// first, so that it shares the work with a Loader that has begun.
func (a *Ahead) Run(root tree.Root) {
	size := int64(0)
	for _, dir := range slices.Backward(bootFolders(release.Profile{})) {
		entries, _ := root.ReadDir(dir) // the Loader reports all faults
		for _, e := range slices.Backward(entries) {
			if a.stopped.Load() || size > MaxTotalSize {
				return
			}
			if !e.Type().IsRegular() {
				continue
			}
			if f := a.find(root, dir+"/"+e.Name()); f.statErr == nil {
				_, _ = f.read()
				size += f.info.Size()
			}
		}
	}
}

func (a *Ahead) find(root tree.Root, name string) entry {
	if a == nil {
		return find(root, name)
	}
	a.mu.Lock()
	if a.files == nil {
		a.files = map[string]func() entry{}
	}
	once := a.files[name]
	if once == nil {
		once = sync.OnceValue(func() entry { return find(root, name) })
		a.files[name] = once
	}
	a.mu.Unlock()
	return once()
}
