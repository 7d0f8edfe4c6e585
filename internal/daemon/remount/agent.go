package remount

import (
	"bufio"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/inventory"
	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/format/syncwire"
)

// A System is what an agent asks of the kernel and of init.
type System interface {
	Writable() error
	Boot() (string, error)
	Policy() ([]byte, error)
	LoadPolicy(files map[string][]byte) error
	Relabel(dir string) error
	Services() ([]servicelist.Service, error)
	Restart(service string) error
	Flush()
	// Create calls build, whose new file gets the label. Describe and Adjust read
	// and set those fields of a File that take privilege: the owner, the label
	// and the capabilities.
	Create(label string, build func() error) error
	Describe(name string, f *syncwire.File)
	Adjust(name string, f *syncwire.File) error
}

// An Agent carries out the requests of `seinit sync`, and decides nothing.
type Agent struct {
	System
	// Root comes before every path. On a device it is empty.
	Root string

	staged   []string
	writable bool
}

// Serve returns at the end of the input.
func (a *Agent) Serve(in io.Reader, out io.Writer) error {
	defer func() {
		for _, name := range a.staged {
			_ = os.Remove(hidden(name)) // staging may have failed
		}
	}()
	// gob reads no further than it must from a reader that has a buffer.
	r := bufio.NewReaderSize(in, 256<<10)
	requests, replies := gob.NewDecoder(r), gob.NewEncoder(out)
	for {
		var request syncwire.Request
		var reply syncwire.Reply
		if err := requests.Decode(&request); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := a.do(&request, r, &reply); err != nil {
			reply = syncwire.Reply{Error: err.Error()}
		}
		if err := replies.Encode(&reply); err != nil {
			return err
		}
	}
}

func (a *Agent) do(r *syncwire.Request, in *bufio.Reader, reply *syncwire.Reply) (err error) {
	switch {
	case r.Survey:
		return a.survey(reply)
	case r.ReadPolicy:
		reply.Policy, err = a.Policy()
	case r.LoadPolicy != nil:
		// A policy that cannot be kept is not worth loading.
		if err = a.needWritable(); err == nil {
			err = a.LoadPolicy(r.LoadPolicy)
		}
	case r.Stage != nil:
		content := &io.LimitedReader{R: in, N: r.Stage.Size}
		err = a.stage(r.Stage, content)
		_, _ = io.Copy(io.Discard, content) // what a failure has left
	case r.Commit:
		err = a.commit()
	case r.Remove != nil:
		err = a.remove(r.Remove)
	case r.Relabel != "":
		err = a.Relabel(r.Relabel)
	case r.Restart != "":
		if err = a.Restart(r.Restart); err == nil {
			reply.Services, err = a.Services()
		}
	case r.Flush:
		a.Flush()
		reply.Services, err = a.Services()
	default:
		err = errors.New("the device does not know the request: flash a newer image")
	}
	return err
}

func (a *Agent) needWritable() (err error) {
	if !a.writable {
		err = a.Writable()
		a.writable = err == nil
	}
	return err
}

func (a *Agent) survey(reply *syncwire.Reply) (err error) {
	if reply.Inventory, err = os.ReadFile(a.Root + inventory.Path); err != nil {
		return err
	}
	inv, err := inventory.Parse(reply.Inventory)
	if err != nil {
		return err
	}
	reply.Files = a.look(slices.Collect(maps.Keys(inv.Files)))
	if reply.Boot, err = a.Boot(); err != nil {
		return err
	}
	reply.Services, err = a.Services()
	return err
}

func (a *Agent) look(names []string) (files []syncwire.File) {
	for _, name := range names {
		var st unix.Stat_t
		if unix.Lstat(a.Root+name, &st) == nil {
			f := syncwire.File{Path: name, Mode: st.Mode, UID: st.Uid, GID: st.Gid, Size: st.Size, Time: st.Mtim.Nano()}
			a.Describe(a.Root+name, &f)
			files = append(files, f)
		}
	}
	return files
}

// hidden is the same for each try, so that what a power cut leaves is used up by the next.
func hidden(name string) string {
	dir, base := path.Split(name)
	return dir + ".sync-" + base[max(0, len(base)-240):]
}

func (a *Agent) stage(f *syncwire.File, content *io.LimitedReader) error {
	if err := a.needWritable(); err != nil {
		return err
	}
	name := a.Root + f.Path
	if f.Mode&unix.S_IFMT == unix.S_IFDIR {
		return a.makeFolder(name, f)
	}
	a.staged = append(a.staged, name)
	name = hidden(name)
	_ = os.Remove(name) // there should be none
	err := a.Create(f.Label, func() error {
		if f.Mode&unix.S_IFMT == unix.S_IFLNK {
			return os.Symlink(f.Target, name)
		}
		return writeFile(name, content)
	})
	if err == nil {
		err = a.finish(name, f)
	}
	if err == nil {
		when := unix.NsecToTimespec(f.Time)
		err = unix.UtimesNanoAt(unix.AT_FDCWD, name, []unix.Timespec{when, when}, unix.AT_SYMLINK_NOFOLLOW)
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return fmt.Errorf("%s: %w", f.Path, errno)
	}
	return err
}

func writeFile(name string, content *io.LimitedReader) error {
	w, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	// The blocks are reserved in one go. The writes report a lack of them.
	_ = unix.Fallocate(int(w.Fd()), 0, 0, content.N)
	// Hiding the file's ReadFrom makes CopyBuffer use the buffer.
	if _, err = io.CopyBuffer(struct{ io.Writer }{w}, content, make([]byte, min(content.N+1, 1<<20))); err == nil && content.N > 0 {
		err = io.ErrUnexpectedEOF
	}
	return errors.Join(err, w.Close())
}

// finish sets the mode last, as a change of owner clears some of its bits.
func (a *Agent) finish(name string, f *syncwire.File) error {
	if err := a.Adjust(name, f); err != nil || f.Mode&unix.S_IFMT == unix.S_IFLNK {
		return err
	}
	return unix.Chmod(name, f.Mode&0o7777)
}

func (a *Agent) makeFolder(name string, f *syncwire.File) error {
	if info, err := os.Lstat(name); err != nil || !info.IsDir() {
		_ = os.Remove(name) // a file or a link may have had the name
		if err := a.Create(f.Label, func() error { return os.Mkdir(name, 0o700) }); err != nil {
			return err
		}
	}
	if err := a.finish(name, f); err != nil {
		return fmt.Errorf("%s: %w", f.Path, err)
	}
	return nil
}

func (a *Agent) commit() error {
	for ; len(a.staged) > 0; a.staged = a.staged[1:] {
		name := a.staged[0]
		if info, err := os.Lstat(name); err == nil && info.IsDir() {
			if err := os.RemoveAll(name); err != nil {
				return err
			}
		}
		if err := os.Rename(hidden(name), name); err != nil {
			return err
		}
	}
	return nil
}

func (a *Agent) remove(names []string) error {
	if err := a.needWritable(); err != nil {
		return err
	}
	for _, name := range names {
		err := os.Remove(a.Root + name)
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTEMPTY) && !errors.Is(err, unix.ENOTDIR) {
			return err
		}
	}
	return nil
}
