// Package modules loads kernel modules with their dependencies, from folders
// laid out as Android's: modules.dep, .softdep, .alias, .options, .blocklist
// and lists such as modules.load.
//
// Each file may be as large as source.MaxSize, and dependencies may nest 256 deep.
package modules

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/bootparams"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/pkg/source"
)

const (
	maxDepth       = 256
	handlerTimeout = 10 * time.Second
)

// Errors that Load wraps.
var (
	ErrUnknown = errors.New("no such module or alias in modules.dep and modules.alias")
	ErrBlocked = errors.New("on the blocklist")
)

// Loader loads the modules of some folders. It is safe for concurrent use.
type Loader struct {
	log    *klog.Logger
	dirs   []string
	insert func(file, options string) error

	mu      sync.Mutex
	catalog *catalog
	loaded  map[string]bool // from the moment that a module's dependencies are begun
}

// Open reads the folders' files, of which the later take precedence, and logs
// their faults. From the kernel command line it takes MODULE.OPTION=VALUE and
// modprobe.blacklist=A,B.
func Open(log *klog.Logger, params bootparams.Params, dirs ...string) *Loader {
	c := newCatalog()
	for _, dir := range dirs {
		c.read(dir, "modules.dep", c.parseDep)
		c.read(dir, "modules.softdep", c.parseSoftdep)
		c.read(dir, "modules.alias", c.parseAlias)
		c.read(dir, "modules.options", c.parseOptions)
		c.read(dir, "modules.blocklist", c.parseBlocklist)
		c.read(dir, "modules.blacklist", c.parseBlocklist) // its name up to Android 10
	}
	for _, p := range params.Cmdline {
		module, option, dotted := strings.Cut(p.Name, ".")
		_, known := c.modules[canonical(module)]
		switch {
		case p.Name == "modprobe.blacklist":
			for name := range strings.SplitSeq(p.Value, ",") {
				c.blocked[canonical(name)] = true
			}
		case !dotted || !known:
		case p.Value == "":
			c.addOption(module, option)
		case strings.Contains(p.Value, " "):
			c.addOption(module, option+`="`+p.Value+`"`)
		default:
			c.addOption(module, option+"="+p.Value)
		}
	}
	log.Problems(c.problems)
	insert := func(file, options string) error { return Insert(file, options, false) }
	return &Loader{log: log, dirs: dirs, insert: insert, catalog: c, loaded: map[string]bool{}}
}

// LoadList loads, in order, what each folder's list of that name holds, such as
// "modules.load". A list that is absent is empty, and a module on the blocklist
// is passed over. It carries on after a failure, and returns them all.
func (l *Loader) LoadList(list string) error { return l.eachLine(list, func(string) {}) }

func (l *Loader) eachLine(list string, before func(name string)) error {
	lists := newCatalog()
	for _, dir := range l.dirs {
		lists.read(dir, list, func(_, line string) error {
			name := source.AppendFields(nil, line)[0]
			before(name)
			err := l.Load(name)
			if errors.Is(err, ErrBlocked) {
				l.log.Infof("not loading %v", err)
				return nil
			}
			return err
		})
	}
	return lists.problems.Err()
}

// Load loads the module with a name or file name, and all modules that have it
// as an alias. It succeeds if one of them is in the kernel afterwards.
func (l *Loader) Load(name string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.request(name, 0)
	if errors.Is(err, ErrUnknown) && bus(name) == "" && l.isBuiltin(name) {
		return nil
	}
	return err
}

func (l *Loader) isBuiltin(name string) bool {
	if c := l.catalog; len(c.builtin) == 0 {
		for _, dir := range l.dirs {
			c.read(dir, "modules.builtin", c.parseBuiltin)
		}
	}
	return l.catalog.builtin[canonical(name)]
}

func (l *Loader) request(name string, depth int) error {
	names := l.catalog.resolve(name)
	if len(names) == 0 {
		return fmt.Errorf("%s: %w", name, ErrUnknown)
	}
	var errs []error
	for _, name := range names {
		if err := l.load(name, depth); err != nil {
			errs = append(errs, err)
		}
	}
	if len(errs) < len(names) {
		return nil
	}
	return errors.Join(errs...)
}

func (l *Loader) load(name string, depth int) (err error) {
	// One that is under way was reached again by a soft dependency.
	if l.loaded[name] {
		return nil
	}
	m, known := l.catalog.modules[name]
	switch {
	case !known:
		return fmt.Errorf("%s: not in modules.dep", name)
	case l.catalog.blocked[name]:
		return fmt.Errorf("%s: %w", name, ErrBlocked)
	case depth > maxDepth:
		return fmt.Errorf("%s: dependencies nest deeper than the limit of %d", name, maxDepth)
	}
	l.loaded[name] = true
	if err := l.loadWithNeeds(name, m, depth); err != nil {
		delete(l.loaded, name)
		return err
	}
	l.loadSoft(name, l.catalog.post[name], depth)
	return nil
}

func (l *Loader) loadWithNeeds(name string, m module, depth int) error {
	for _, file := range slices.Backward(source.AppendFields(nil, m.needs)) {
		if err := l.load(canonical(file), depth+1); err != nil {
			return fmt.Errorf("%s needs %w", name, err)
		}
	}
	l.loadSoft(name, l.catalog.pre[name], depth)
	options := l.catalog.options[name]
	if program, ok := l.catalog.dynamic[name]; ok {
		more, _, err := program.Run(l.log, nil, handlerTimeout)
		if err != nil {
			l.log.Errorf("dyn_options of %s: %v", name, err)
		} else {
			options = strings.TrimSpace(more + " " + options)
		}
	}
	file := m.file
	if !path.IsAbs(file) {
		file = path.Join(m.dir, file)
	}
	return l.insert(file, options)
}

func (l *Loader) loadSoft(of string, names []string, depth int) {
	for _, name := range names {
		if err := l.request(name, depth+1); err != nil && !errors.Is(err, ErrUnknown) {
			l.log.Warnf("soft dependency of %s: %v", of, err)
		}
	}
}

// Insert loads one module file, and counts one that is already loaded as
// success. With force, the kernel is asked to overlook a version mismatch.
func Insert(file, options string, force bool) error {
	fd, err := unix.Open(file, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0)
	if err != nil {
		return &os.PathError{Op: "open module", Path: file, Err: err}
	}
	defer unix.Close(fd) //nolint:errcheck // only read
	flags := 0
	if force {
		flags = unix.MODULE_INIT_IGNORE_MODVERSIONS | unix.MODULE_INIT_IGNORE_VERMAGIC
	}
	if ext := path.Ext(file); ext == ".gz" || ext == ".xz" || ext == ".zst" {
		flags |= unix.MODULE_INIT_COMPRESSED_FILE
	}
	for {
		switch err := unix.FinitModule(fd, options, flags); {
		case err == nil || errors.Is(err, unix.EEXIST):
			return nil
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.ENOENT):
			return fmt.Errorf("load %s: it needs a symbol that the kernel lacks; the kernel log names it", file)
		case errors.Is(err, unix.ENOEXEC):
			return fmt.Errorf("load %s: not a module built for this kernel", file)
		default:
			return &os.PathError{Op: "load", Path: file, Err: err}
		}
	}
}
