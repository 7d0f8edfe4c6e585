// Package app gives apps and their data their labels, by the rules of
// seapp_contexts from Android 4.3 to 15.
//
// A file may be source.MaxSize bytes long, and a tree may hold MaxRules rules.
package app

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// ErrNoMatch says that no rule gives the app a label.
var ErrNoMatch = errors.New("no rule of seapp_contexts matches")

// App is what the rules select by.
type App struct {
	UID uint32
	// Seinfo is the tag from mac_permissions.xml, then any attributes in the
	// form of Android's package manager: "platform:privapp:targetSdkVersion=30".
	Seinfo       string
	Name         string // of the package
	SystemServer bool
	// Path is that of a file within the app's data folder, for the selector "path".
	Path string
	// Boolean tells whether a policy boolean is on, for the selector "sebool".
	// With nil, none is.
	Boolean func(name string) bool
}

// Contexts holds a tree's rules. It is safe for concurrent use.
type Contexts struct {
	rules []rule // by precedence
	users *ids.Table
	// The ranges of ids moved between releases. The rules betray which apply.
	firstIsolated uint32
	hasSandbox    bool
}

// Load reads the seapp_contexts of every partition. A line with an error gives
// no rule, so labels from Contexts with errors may be wrong.
func Load(root tree.Root) (*Contexts, source.Problems) {
	var p parser
	files := root.ContextFiles("seapp_contexts")
	if files == nil {
		p.problems.Errorf(source.Pos{File: root.Dir()}, "missing", "no seapp_contexts in this tree")
	}
	for _, name := range files {
		text, err := root.ReadText(name)
		if err != nil {
			p.problems.Unreadable(root.Path(name), err)
		}
		p.parse(root.Path(name), text)
	}
	c := p.finish()
	c.users, _ = ids.Load(root) // a bad line there shows as a uid without a name
	return c, p.problems
}

// Parse parses one file's text, which source has decoded. Messages call it name.
func Parse(name, text string) (*Contexts, source.Problems) {
	var p parser
	p.parse(name, text)
	return p.finish(), p.problems
}

// Domain returns the context of the app's processes.
func (c *Contexts) Domain(a App) (string, error) {
	return c.lookup(a, "u:r:", func(r *rule) string { return r.domain })
}

// Data returns the context of the app's data.
func (c *Contexts) Data(a App) (string, error) {
	return c.lookup(a, "u:object_r:", func(r *rule) string { return r.dataType })
}

func (c *Contexts) lookup(a App, prefix string, output func(*rule) string) (string, error) {
	s, err := c.describe(a)
	if err != nil {
		return "", err
	}
	for i := range c.rules {
		if r := &c.rules[i]; output(r) != "" && r.matches(&s) {
			return prefix + output(r) + ":" + r.levelOf(&s), nil
		}
	}
	return "", fmt.Errorf("%w uid %d (%s), seinfo %q, name %q", ErrNoMatch, a.UID, s.user, a.Seinfo, a.Name)
}

// subject is an App in the terms of the selectors.
type subject struct {
	App
	user, tag     string
	userID, appID uint32
	traits        trait
	targetSDK     int
}

func (c *Contexts) describe(a App) (subject, error) {
	const firstSandbox = ids.LastApp + 1
	s := subject{App: a, userID: a.UID / ids.PerUser, appID: a.UID % ids.PerUser}
	switch {
	case s.appID < ids.FirstApp:
		if s.user = c.users.UserName(s.appID); s.user == strconv.Itoa(int(s.appID)) {
			return s, fmt.Errorf("uid %d is neither an app's nor a known user's", a.UID)
		}
	case s.appID >= c.firstIsolated:
		s.user, s.appID = "_isolated", s.appID-c.firstIsolated
	case s.appID >= firstSandbox && c.hasSandbox:
		s.user, s.appID = "_sdksandbox", s.appID-firstSandbox
	default:
		s.user, s.appID = "_app", s.appID-ids.FirstApp
	}
	if s.appID > 0xffff {
		return s, fmt.Errorf("uid %d is beyond those that have categories of their own", a.UID)
	}
	if a.SystemServer {
		s.traits |= systemServer
	}
	if s.userID == 0 {
		s.traits |= owner
	}
	tag, attributes, _ := strings.Cut(a.Seinfo, ":")
	s.tag = tag
	for attribute := range strings.SplitSeq(attributes, ":") {
		if attribute == "complete" {
			break
		}
		if version, ok := strings.CutPrefix(attribute, "targetSdkVersion="); ok {
			var err error
			if s.targetSDK, err = strconv.Atoi(version); err != nil || s.targetSDK < 0 {
				return s, fmt.Errorf("seinfo %q: targetSdkVersion is not a number", a.Seinfo)
			}
		}
		s.traits |= attributeTrait(attribute)
	}
	return s, nil
}
