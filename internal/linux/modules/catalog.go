package modules

import (
	"errors"
	"io/fs"
	"path"
	"strings"

	"github.com/seinit/seinit/internal/format/fnmatch"
	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/linux/child"
	"github.com/seinit/seinit/pkg/source"
)

// A catalog is what the modules.* files of some folders say. Keys are canonical names.
type catalog struct {
	modules   map[string]module
	pre, post map[string][]string // soft dependencies
	options   map[string]string
	dynamic   map[string]child.Handler // programs that print a module's options
	blocked   map[string]bool
	builtin   map[string]bool
	aliases   map[string][]alias // by bus: a full list has 25,000 entries
	problems  source.Problems
}

type module struct {
	dir, file string
	needs     string // files, the most basic last
}

type alias struct{ pattern, module string }

func newCatalog() *catalog {
	return &catalog{
		modules: map[string]module{}, pre: map[string][]string{}, post: map[string][]string{},
		options: map[string]string{}, dynamic: map[string]child.Handler{},
		blocked: map[string]bool{}, builtin: map[string]bool{}, aliases: map[string][]alias{},
	}
}

// canonical returns the kernel's name for a module given by name or by file.
func canonical(name string) string {
	name = name[strings.LastIndexByte(name, '/')+1:]
	if i := strings.LastIndex(name, ".ko"); i >= 0 {
		switch name[i:] {
		case ".ko", ".ko.gz", ".ko.xz", ".ko.zst":
			name = name[:i]
		}
	}
	return strings.ReplaceAll(name, "-", "_")
}

// A lineParser takes one line of a file in dir.
type lineParser func(dir, line string) error

// read parses a file that need not exist.
func (c *catalog) read(dir, name string, parse lineParser) {
	file := path.Join(dir, name)
	text, err := source.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		c.problems.Unreadable(file, err)
	}
	c.parse(file, text, parse)
}

func (c *catalog) parse(file, text string, parse lineParser) {
	dir := path.Dir(file)
	for pos, line := range source.Lines(file, text) {
		err := source.Stray(line)
		if err == nil {
			err = parse(dir, line)
		}
		if err != nil {
			c.problems.Errorf(pos, "syntax", "%v", err)
		}
	}
}

func (c *catalog) parseDep(dir, line string) error {
	file, needs, ok := strings.Cut(line, ":")
	if !ok || file == "" {
		return errors.New("write FILE: and then the files that it needs")
	}
	c.modules[canonical(file)] = module{dir, file, needs}
	return nil
}

func (c *catalog) parseSoftdep(_, line string) error {
	words := source.AppendFields(nil, line)
	if len(words) < 2 || words[0] != "softdep" {
		return errors.New("write softdep MODULE [pre: MODULE...] [post: MODULE...]")
	}
	// depmod also copies lines without either mark from modules; modprobe passes over their words.
	name, list := canonical(words[1]), map[string][]string(nil)
	for _, word := range words[2:] {
		switch {
		case word == "pre:":
			list = c.pre
		case word == "post:":
			list = c.post
		case list != nil:
			list[name] = append(list[name], word)
		}
	}
	return nil
}

func (c *catalog) parseOptions(_, line string) error {
	words := source.AppendFields(nil, line)
	switch {
	case len(words) >= 2 && words[0] == "options":
		for _, option := range words[2:] {
			// This one is meant for Android's parallel loader, not for the module.
			if option != "load_sequential=1" {
				c.addOption(words[1], option)
			}
		}
		return nil
	case len(words) >= 4 && words[0] == "dyn_options":
		uid, err := new(ids.Table).User(words[2])
		if err == nil {
			c.dynamic[canonical(words[1])] = child.Handler{Line: strings.ReplaceAll(strings.Join(words[3:], " "), `"`, ""), UID: uid}
		}
		return err
	}
	return errors.New("write options MODULE NAME=VALUE... or dyn_options MODULE USER PROGRAM")
}

func (c *catalog) addOption(module, option string) {
	module = canonical(module)
	c.options[module] = strings.TrimLeft(c.options[module]+" "+option, " ")
}

func (c *catalog) parseBlocklist(_, line string) error {
	words := source.AppendFields(nil, line)
	if len(words) != 2 || words[0] != "blocklist" && words[0] != "blacklist" {
		return errors.New("write blocklist MODULE")
	}
	c.blocked[canonical(words[1])] = true
	return nil
}

func (c *catalog) parseBuiltin(_, line string) error {
	c.builtin[canonical(line)] = true
	return nil
}

func (c *catalog) parseAlias(_, line string) error {
	var room [4]string
	words := source.AppendFields(room[:0], line)
	if len(words) < 3 || words[0] != "alias" {
		return errors.New("write alias PATTERN MODULE")
	}
	pattern := strings.Join(words[1:len(words)-1], " ") // a few drivers' names have spaces
	c.aliases[bus(pattern)] = append(c.aliases[bus(pattern)], alias{pattern, words[len(words)-1]})
	return nil
}

// bus returns what precedes the colon of an alias, or "" if a wildcard does.
func bus(alias string) string {
	if i := strings.IndexAny(alias, `:*?[\`); i >= 0 && alias[i] == ':' {
		return alias[:i]
	}
	return ""
}

// resolve returns the modules that a name stands for: its own, and those with a matching alias.
func (c *catalog) resolve(name string) []string {
	var found []string
	if _, ok := c.modules[canonical(name)]; ok && bus(name) == "" {
		found = append(found, canonical(name))
	}
	lists := [][]alias{c.aliases[""]}
	if bus(name) != "" {
		lists = append(lists, c.aliases[bus(name)])
	}
	for _, list := range lists {
		for _, a := range list {
			if fnmatch.Match(a.pattern, name) {
				if _, ok := c.modules[canonical(a.module)]; ok {
					found = append(found, canonical(a.module))
				}
			}
		}
	}
	return found
}
