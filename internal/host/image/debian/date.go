package debian

import (
	"io/fs"
	"os"
	"time"
)

// Date returns when the newest of the packages was made, which is the time that
// Debian gives to a package's changelog. The same packages always give the same date.
func (s *Set) Date() (time.Time, error) {
	newest := time.Unix(0, 0)
	for _, dir := range s.dirs {
		files := os.DirFS(dir)
		logs, _ := fs.Glob(files, "usr/share/doc/*/changelog*") // fails only for a malformed pattern
		for _, name := range logs {
			info, err := fs.Lstat(files, name)
			if err != nil {
				return newest, err
			}
			if info.Mode().IsRegular() && info.ModTime().After(newest) {
				newest = info.ModTime()
			}
		}
	}
	return newest, nil
}
